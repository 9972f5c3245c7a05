//! Workloads: job tables and rt-app files, read into one model.

mod decode;
#[cfg(test)]
mod fuzz;
mod habits;
pub mod limits;
mod remarks;
pub mod rt_app;
mod scenario;
mod table;

use std::path::Path;

pub use self::decode::{Text, read_text};
pub use self::habits::{Draw, Habits};
pub(crate) use self::habits::{Step, Steps};
pub use self::scenario::Scenario;
pub use self::table::write_table;
pub(crate) use self::table::{Columns, Hints};
use crate::cpus::CpuSet;
use crate::error::BadInput;
use crate::time::{Instant, Span};

/// One real-time thread: a single job, or a periodic stream of them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Task {
    pub name: String,
    /// The first job's release.
    pub release: Instant,
    pub wcet: Span,
    /// Relative to each release.
    pub deadline: Span,
    /// `None` for a single job.
    pub period: Option<Span>,
    /// `None` for any CPU.
    pub cpus: Option<CpuSet>,
    /// The CPU time that each job really uses, if that is known.
    pub actual: Option<Span>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Workload {
    /// The real-time threads, in the file's order. An rt-app file may have none. Every WCET,
    /// deadline and period is above zero, but nothing says that they can be met.
    pub tasks: Vec<Task>,
    /// How long the file says that it runs, if it sets an end.
    pub duration: Option<Span>,
    /// What the file's author may not have meant. Every command shows these.
    pub warnings: Vec<String>,
    /// What the file does that `tasks` cannot express. `sim` and `admit` show these.
    pub unmodelled: Vec<String>,
    /// All of an rt-app file, its ordinary threads included; `None` for a job table.
    pub rt_app: Option<rt_app::File>,
}

/// As [`Scenario::load`], with any habits listed in `unmodelled`.
pub fn load(path: impl AsRef<Path>) -> anyhow::Result<Workload> {
    Scenario::load(path).map(Scenario::into_workload)
}

/// As [`Scenario::parse`], with any habits listed in `unmodelled`.
pub fn parse(text: &str) -> Result<Workload, BadInput> {
    Scenario::parse(text).map(Scenario::into_workload)
}
