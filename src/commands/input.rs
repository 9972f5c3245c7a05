//! What `run`, `sim` and `admit` share: naming a workload file, and reading it.

use std::path::PathBuf;

use crate::bad_input;
use crate::error::BadInput;
use crate::paths::check_distinct;
use crate::text::printable;
use crate::time::Span;
use crate::workload::limits::MAX_TIME;
use crate::workload::{Hints, Workload, load_with};

#[derive(Debug, clap::Args)]
pub struct Input {
    /// An rt-app file, a table of jobs, or SimSo's XML
    pub workload: PathBuf,
    #[command(flatten)]
    hints: Hints,
}

impl Input {
    /// Reads the file, and shows its warnings.
    pub fn load(&self) -> anyhow::Result<Workload> {
        let workload = load_with(&self.workload, &self.hints)?;
        for warning in &workload.warnings {
            eprintln!("warning: {}", printable(warning));
        }
        Ok(workload)
    }

    pub fn check_trace(&self, trace: Option<PathBuf>) -> Result<(), BadInput> {
        check_distinct(&[("the workload", Some(&self.workload)), ("--trace", trace.as_deref())])
    }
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
