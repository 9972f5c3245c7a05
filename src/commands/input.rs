//! What `run`, `sim` and `admit` share: naming a workload file, and reading it.

use std::path::PathBuf;

use crate::bad_input;
use crate::error::BadInput;
use crate::text::printable;
use crate::time::Span;
use crate::workload::limits::MAX_TIME;
use crate::workload::{Columns, Hints, Workload, load_with};

#[derive(Debug, clap::Args)]
pub struct Input {
    /// An rt-app file, a table of jobs, or SimSo's XML
    pub workload: PathBuf,
    /// What a table's columns hold: all in order, with - for one to ignore (name,wcet,-,period), or
    /// some by their titles (period=Takt,ignore=Cost)
    #[arg(long, value_name = "LIST", allow_hyphen_values = true)]
    columns: Option<Columns>,
    /// What a table's numbers count where it gives no unit: ns, us, ms, s, or a tick such as 250us
    /// [default: us, with a warning]
    #[arg(long, value_parser = unit)]
    unit: Option<Span>,
}

impl Input {
    /// Reads the file, and shows its warnings.
    pub fn load(&self) -> anyhow::Result<Workload> {
        let hints = Hints { columns: self.columns.clone(), unit: self.unit };
        let workload = load_with(&self.workload, &hints)?;
        for warning in &workload.warnings {
            eprintln!("warning: {}", printable(warning));
        }
        Ok(workload)
    }
}

fn unit(text: &str) -> Result<Span, BadInput> {
    let unit = Span::unit(text).or_else(|| text.parse().ok()).filter(|&unit| unit > Span::ZERO);
    unit.ok_or_else(|| {
        BadInput("give ns, us, ms or s, or the length of a tick, such as 250us".into())
    })
}

/// Refuses a `--duration` that a file could not give.
pub fn check_duration(duration: Option<Span>) -> Result<(), BadInput> {
    if duration == Some(Span::ZERO) {
        bad_input!("--duration is zero, so no job would be released; give a longer one");
    }
    if duration > Some(MAX_TIME) {
        bad_input!("the duration is beyond the limit of 30 days; give a shorter --duration");
    }
    Ok(())
}
