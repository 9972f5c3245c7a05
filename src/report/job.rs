//! One job's life, as far as the trace has been read.

use crate::time::{Instant, Span};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Ready,
    /// It is complete, unless it turns out only to have blocked.
    Asleep,
    /// It has overrun, and goes on as untagged work.
    Ordinary,
}

#[derive(Debug, Clone, Default)]
pub struct Life {
    pub release: Instant,
    pub deadline: Instant,
    /// The WCET that it was granted.
    pub budget: Span,
    pub phase: Phase,
    /// From when its thread's CPU time was its own, and not an earlier job's.
    pub began: Instant,
    /// When it last slept, and when it last went on after that.
    pub slept: Option<Instant>,
    pub resumed: Option<Instant>,
    /// The CPU time that it had used when it last slept or overran.
    pub used: Option<Span>,
    /// The least that the overrun jobs whose work it carries on had used.
    pub inherited: Span,
    /// It has overrun, or carries on the work of a job that did.
    pub overran: bool,
    /// An index into the ledger's misses.
    pub miss: Option<usize>,
    /// Its response time has been counted.
    pub tallied: bool,
}
