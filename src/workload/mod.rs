//! Workloads: job tables and rt-app files, read into one model.

use crate::cpus::CpuSet;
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
