//! Each task's figures.

use serde::Serialize;

use super::replay::Thread;
use crate::misses::Misses;
use crate::tag::{Tag, Tid};
use crate::time::Span;

/// A task's counts and samples while the trace is read.
#[derive(Debug, Clone, Default)]
pub struct Tally {
    pub jobs: u64,
    pub missed: Misses,
    pub preemptions: u64,
    pub overruns: u64,
    samples: Samples,
    /// Those of its start-up, which say little about its other jobs.
    start_up: Option<Samples>,
}

#[derive(Debug, Clone, Default)]
struct Samples {
    responses: Vec<Span>,
    /// The most CPU time that one job was seen to use.
    longest: Option<Span>,
    /// Some job may have used more, for all that the trace shows.
    partial: bool,
    /// The CPU time of the jobs that were seen whole, and their number.
    whole: (Span, i64),
    has_estimates: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Task {
    pub name: String,
    pub(crate) tid: Tid,
    #[serde(flatten)]
    pub(crate) tag: Option<Tag>,
    pub(crate) jobs: u64,
    #[serde(flatten)]
    pub(crate) missed: Misses,
    pub(crate) overruns: u64,
    /// Times that another job took its CPU.
    pub(crate) preemptions: u64,
    /// `None` if no job ended.
    pub(crate) response: Option<Percentiles>,
    /// Some of those are of a backlog, in which the trace does not show where each job ends.
    pub(crate) response_is_estimated: bool,
    pub(crate) max_execution_ns: Option<Span>,
    /// The longest job was not seen whole, so it may need more than these two say.
    pub(crate) execution_is_lower_bound: bool,
    pub suggested_wcet_ns: Option<Span>,
    /// Every response time, rising.
    #[serde(skip)]
    pub(crate) responses: Vec<Span>,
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
    pub fn completion(&mut self, response: Span) {
        self.samples.responses.push(response);
    }

    pub fn execution(&mut self, used: Span, partial: bool) {
        self.samples.longest = self.samples.longest.max(Some(used));
        self.samples.partial |= partial;
        let (total, count) = &mut self.samples.whole;
        if !partial {
            (*total, *count) = ((*total + used).min(Span::LONGEST), *count + 1);
        }
    }

    pub fn usual_execution(&self) -> Option<Span> {
        let (total, count) = self.samples.whole;
        (count > 0).then(|| total / count)
    }

    /// The jobs of a backlog have used `each` on average. If there were `several`, the longest used more.
    pub fn backlog(&mut self, each: Span, several: bool) {
        self.samples.partial |= several && Some(each) > self.samples.longest;
        self.samples.longest = self.samples.longest.max(Some(each));
        self.samples.has_estimates |= several;
    }

    /// Sets the samples so far aside. They count only if no others follow.
    pub fn end_start_up(&mut self) {
        self.start_up.get_or_insert_with(|| std::mem::take(&mut self.samples));
    }

    pub fn into_task(self, thread: Thread) -> Task {
        let start_up = self.start_up.filter(|_| self.samples.longest.is_none());
        let Samples { mut responses, longest, partial, has_estimates, .. } =
            start_up.unwrap_or(self.samples);
        responses.sort_unstable();
        Task {
            name: thread.name,
            tid: thread.tid,
            tag: thread.tag,
            jobs: self.jobs,
            missed: self.missed,
            overruns: self.overruns,
            preemptions: self.preemptions,
            response: Percentiles::of(&responses),
            response_is_estimated: has_estimates,
            max_execution_ns: longest,
            execution_is_lower_bound: partial,
            suggested_wcet_ns: longest.map(suggest_wcet),
            responses,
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
