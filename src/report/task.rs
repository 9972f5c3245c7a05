//! Each task's figures.

use serde::Serialize;

use super::replay::Thread;
use crate::tag::{Tag, Tid};
use crate::time::Span;

/// A task's counts and samples while the trace is read.
#[derive(Debug, Clone, Default)]
pub struct Tally {
    pub jobs: u64,
    pub missed: u64,
    pub preemptions: u64,
    overruns: u64,
    responses: Vec<Span>,
    /// The most CPU time of a job whose end was seen.
    longest: Option<Span>,
    /// The most CPU time at which a job overran.
    longest_overrun: Option<Span>,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Task {
    pub name: String,
    pub tid: Tid,
    #[serde(flatten)]
    pub tag: Option<Tag>,
    pub jobs: u64,
    pub missed: u64,
    pub overruns: u64,
    /// Times that another job took its CPU.
    pub preemptions: u64,
    /// `None` if no job ended.
    pub response: Option<Percentiles>,
    pub max_execution_ns: Option<Span>,
    /// `None` if the longest job's end was not seen, so that there is no telling what it needs.
    pub suggested_wcet_ns: Option<Span>,
    /// Every response time, rising.
    #[serde(skip)]
    pub responses: Vec<Span>,
}

/// Exact, by nearest rank.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Percentiles {
    pub p50_ns: Span,
    pub p90_ns: Span,
    pub p99_ns: Span,
    pub p999_ns: Span,
    pub max_ns: Span,
}

impl Tally {
    pub fn completion(&mut self, response: Span, used: Span) {
        self.responses.push(response);
        self.longest = self.longest.max(Some(used));
    }

    pub fn overrun(&mut self, used: Span) {
        self.overruns += 1;
        self.longest_overrun = self.longest_overrun.max(Some(used));
    }

    pub fn into_task(mut self, thread: Thread) -> Task {
        self.responses.sort_unstable();
        let whole = self.longest.filter(|_| self.longest >= self.longest_overrun);
        Task {
            name: thread.name,
            tid: thread.tid,
            tag: thread.tag,
            jobs: self.jobs,
            missed: self.missed,
            overruns: self.overruns,
            preemptions: self.preemptions,
            response: Percentiles::of(&self.responses),
            max_execution_ns: self.longest.max(self.longest_overrun),
            suggested_wcet_ns: whole.map(suggest_wcet),
            responses: self.responses,
        }
    }
}

impl Percentiles {
    fn of(sorted: &[Span]) -> Option<Self> {
        let max_ns = *sorted.last()?;
        let at = |per_mille: usize| sorted[(sorted.len() * per_mille).div_ceil(1000) - 1];
        Some(Self { p50_ns: at(500), p90_ns: at(900), p99_ns: at(990), p999_ns: at(999), max_ns })
    }
}

/// A fifth more than `longest`, rounded up to a whole 10 µs.
fn suggest_wcet(longest: Span) -> Span {
    let step = Span::micros(10);
    step * ((longest + longest / 5 + step - Span(1)).0 / step.0).max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_by_nearest_rank() {
        let samples: Vec<Span> = (1..=2000).map(Span).collect();
        let Percentiles { p50_ns, p90_ns, p99_ns, p999_ns, max_ns } =
            Percentiles::of(&samples).unwrap();
        assert_eq!(
            [p50_ns, p90_ns, p99_ns, p999_ns, max_ns],
            [1000, 1800, 1980, 1998, 2000].map(Span)
        );
        assert_eq!(Percentiles::of(&[Span(7)]).unwrap().p50_ns, Span(7));
        assert_eq!(Percentiles::of(&[]), None);
    }

    #[test]
    fn a_suggestion_is_rounded_up() {
        assert_eq!(suggest_wcet(Span::millis(10)), Span::millis(12));
        assert_eq!(suggest_wcet(Span::micros(101)), Span::micros(130));
        assert_eq!(suggest_wcet(Span::ZERO), Span::micros(10));
    }
}
