//! What `run`, `sim` and `admit` share: naming a workload file, and reading it.

use std::path::PathBuf;

use crate::bad_input;
use crate::error::BadInput;
use crate::text::printable;
use crate::time::Span;
use crate::workload::Scenario;
use crate::workload::limits::MAX_TIME;

#[derive(Debug, clap::Args)]
pub struct Input {
    /// An rt-app file, or a CSV table of jobs
    pub workload: PathBuf,
}

impl Input {
    /// Reads the file, and shows its warnings.
    pub fn load(&self) -> anyhow::Result<Scenario> {
        let scenario = Scenario::load(&self.workload)?;
        for warning in &scenario.workload.warnings {
            eprintln!("warning: {}", printable(warning));
        }
        Ok(scenario)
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
