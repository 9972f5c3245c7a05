//! A job, and the arithmetic of laxity.

use crate::cpus::CpuSet;
use crate::time::{Instant, Span};

/// A job, as it is handed to a [`Machine`](super::Machine) and read back from one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Job {
    /// A small index, since the machine keeps tables as long as the largest.
    pub id: usize,
    pub release: Instant,
    pub deadline: Instant,
    /// What is left of its WCET.
    pub remaining: Span,
    /// Where it may run.
    pub cpus: CpuSet,
    /// Where it or its thread last ran, and so where its cache is warm.
    pub last_cpu: Option<usize>,
}

impl Job {
    /// The last instant at which the job can start and still finish in time.
    pub fn latest_start(&self) -> Instant {
        self.claim().latest_start()
    }

    /// How long the job can still afford to wait.
    pub fn laxity(&self, now: Instant) -> Span {
        self.claim().laxity(now)
    }

    pub(super) fn claim(&self) -> Claim {
        let Self { id, release, deadline, remaining, .. } = *self;
        Claim { id, standing: Standing::Normal, release, deadline, remaining }
    }
}

/// The first thing that orders the queue. A job is released `Normal`, and keeps a changed standing
/// to its end, so that no two jobs trade a CPU back and forth across a threshold.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Standing {
    /// It has reached zero laxity under EDZL.
    Urgent,
    #[default]
    Normal,
    /// It can no longer finish in time, or has been given up so that others can.
    Lost,
}

/// What the rules know of a job. Affinity is the machine's business, so it is not here.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Claim {
    pub id: usize,
    pub standing: Standing,
    pub release: Instant,
    pub deadline: Instant,
    /// What is left of its WCET.
    pub remaining: Span,
}

impl Claim {
    /// `deadline - remaining`: constant while the job waits, and growing while it runs.
    #[inline]
    pub fn latest_start(&self) -> Instant {
        self.deadline - self.remaining
    }

    /// `latest start - now`: falling while the job waits, and constant while it runs.
    #[inline]
    pub fn laxity(&self, now: Instant) -> Span {
        self.latest_start() - now
    }

    /// Settles every tie: the earlier deadline goes first, then the earlier release.
    #[inline]
    pub fn tie_break(&self) -> (Instant, Instant, usize) {
        (self.deadline, self.release, self.id)
    }
}
