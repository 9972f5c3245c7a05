//! The simulated machine.

use smart_default::SmartDefault;

use crate::policy::DEFAULT_QUANTUM;
use crate::time::Span;

/// The simulated machine, and what to keep of the run.
#[derive(Debug, Clone, Copy, SmartDefault, PartialEq, Eq)]
pub struct Settings {
    /// CPUs 0 to `cpus - 1`.
    #[default = 1]
    pub cpus: usize,
    /// A laxity of this much or less counts as zero.
    pub margin: Span,
    /// How long a CPU takes to begin each job that it is given. It is not taken from the WCET.
    pub switch_cost: Span,
    /// How often `llf` decides again.
    #[default(DEFAULT_QUANTUM)]
    pub quantum: Span,
    /// Jobs are released for this long, and all of them are run to their end. `None` is
    /// [`default_duration`](super::default_duration), or no limit for jobs from [`Simulation::jobs`](super::Simulation::jobs).
    pub duration: Option<Span>,
    pub late: Late,
    /// Whether the outcome lists every job.
    pub job_log: bool,
}

impl Settings {
    /// An ideal machine: no margin and no cost.
    pub fn new(cpus: usize) -> Self {
        Self { cpus, ..Self::default() }
    }
}

/// What becomes of a job that misses its deadline.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Late {
    /// It runs to its end, as on a kernel.
    #[default]
    RunOn,
    /// It is dropped if it waits with negative laxity, as in the LLZL paper's experiments.
    Drop,
    /// The simulation stops when the first late job ends. Unfinished jobs are not counted.
    Stop,
}
