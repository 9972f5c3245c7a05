//! What admission grants a thread.

use crate::time::Span;

/// Part of each job's work, and the lane that answers for it. Times count from the job's release.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Leg {
    /// The lane's home CPU.
    pub lane: usize,
    /// The leg ends when the job has run for this long.
    pub budget: Span,
    pub deadline: Span,
    /// How long the job may wait in all before it enters the lane.
    pub allowance: Span,
}

/// What admission gives a thread.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Grant {
    /// The most allowance that the thread can earn.
    pub limit: Span,
    /// The lanes answer for one job in each such time. With no lane, it is how much later a job is due
    /// once it has been given up.
    pub period: Span,
    /// None without a guarantee, and two if the thread is split between lanes.
    pub legs: [Option<Leg>; 2],
}

impl Grant {
    pub fn is_guaranteed(&self) -> bool {
        self.legs[0].is_some()
    }
}
