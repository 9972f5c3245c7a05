//! What the replay knows of one thread.

use smart_default::SmartDefault;

use super::LONG_AGO;
use crate::cpus::CpuSet;
use crate::policy::Decision;
use crate::tag::{Tag, Tid};
use crate::time::Instant;

#[derive(Debug, Clone, SmartDefault)]
pub struct Thread {
    pub tid: Tid,
    pub name: String,
    /// `None` if the record of it was dropped.
    pub tag: Option<Tag>,
    pub cpus: CpuSet,
    pub domain: usize,
    /// Its latest job's release and deadline.
    pub dates: Option<(Instant, Instant)>,
    /// What changed that job's standing, which it keeps if it blocks.
    pub restanding: Option<Decision>,
    pub position: Position,
    /// When it took that position.
    #[default(LONG_AGO)]
    pub since: Instant,
    /// When something last changed that the policy can see.
    #[default(LONG_AGO)]
    pub changed: Instant,
    /// Dropped events hide whether it has a job.
    pub in_doubt: bool,
    /// It has lost its tag.
    pub gone: bool,
}

/// Where a thread's job is. What was decided is kept apart from what was done.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Position {
    /// The job waits or has a CPU.
    pub ready: bool,
    /// The CPU that the policy gave it.
    pub given: Option<usize>,
    /// The CPU that runs it.
    pub on_cpu: Option<usize>,
}

/// A thread left `from`, where it had been since `since`.
#[derive(Debug, Clone, Copy)]
pub struct Change {
    pub id: usize,
    pub from: Position,
    pub to: Position,
    pub since: Instant,
}

impl Thread {
    pub fn new(tid: Tid) -> Self {
        Self { tid, name: format!("thread {tid}"), ..Self::default() }
    }
}

impl Position {
    /// Whether the CPUs have yet to do what was decided.
    pub fn is_switching(&self) -> bool {
        self.given != self.on_cpu
    }
}
