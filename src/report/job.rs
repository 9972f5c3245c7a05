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
    /// What it had used of earlier budgets.
    pub inherited: Span,
    /// It has overrun, or carries on the work of a job that did.
    pub overran: bool,
    /// An index into the ledger's misses.
    pub miss: Option<usize>,
    /// Its response time has been counted.
    pub tallied: bool,
    /// Its thread has woken for a signal, and is not at work on it.
    pub is_aside: bool,
    /// It may have ended unseen.
    pub unclear: bool,
    /// How many more jobs have come while its thread was at work, and how many of all these have missed.
    pub behind: u64,
    pub missed: u64,
    /// How far it was past its budget when it last stopped.
    pub overdraft: Span,
    /// Its CPU time, at each time that the trace gives that.
    pub progress: Vec<(Instant, Span)>,
}

impl Life {
    pub fn cpu_time(&self) -> Span {
        self.progress.last().map_or(Span::ZERO, |point| point.1)
    }

    pub fn note_cpu_time(&mut self, now: Instant, used: Span) {
        let used = used.clamp(Span::ZERO, Span::LONGEST);
        // Spells are timed by the wall clock, which may be ahead.
        self.progress.iter_mut().rev().take_while(|it| it.1 > used).for_each(|it| it.1 = used);
        self.progress.push((now, used));
    }

    /// When it had had that much CPU time, if it ever had.
    pub fn when_used(&self, used: Span) -> Option<Instant> {
        let index = self.progress.partition_point(|point| point.1 < used);
        let (to, from) = (self.progress.get(index)?, self.progress[index.saturating_sub(1)]);
        let part = (used - from.1).ratio((to.1 - from.1).max(Span(1))).clamp(0.0, 1.0);
        Some(from.0 + Span(((to.0 - from.0).0 as f64 * part) as i64))
    }
}
