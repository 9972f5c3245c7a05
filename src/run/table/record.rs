//! What a run found about each thread and its jobs.

use super::crew::Shift;
use super::plan::Plan;
use super::worker::{JobTimes, Tally};
use crate::outcome::Outcome;
use crate::runtime::control::TaggedThread;
use crate::tag::Tid;
use crate::time::{Instant, Span};

#[derive(Debug)]
pub struct Record {
    pub outcome: Outcome,
    /// How many threads the scheduler refused. They ran as ordinary ones.
    pub refused: usize,
    /// The start of the run, on the clock of the scheduler's trace.
    pub start: Instant,
    /// One for each task.
    pub threads: Vec<ThreadRecord>,
}

#[derive(Debug, Clone)]
pub struct ThreadRecord {
    pub tid: Tid,
    /// Its finished jobs in order: all of them with [`Options::job_log`](super::Options), and
    /// otherwise no more than its equal share of 250,000.
    pub jobs: Vec<JobSample>,
    /// Its voluntary context switches, from its first job's start to its last one's finish.
    pub sleeps: u64,
    /// What our scheduler listed for it after its last job; `None` if it was not tagged.
    pub listed: Option<TaggedThread>,
}

/// One job by its thread's own clock, with times from the start of the run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct JobSample {
    /// Its place on the grid of the head of its chain, from which its deadline counts.
    pub grid: Instant,
    /// Later than that by its jitter, or when the job that it follows finished.
    pub release: Instant,
    pub start: Instant,
    pub finish: Instant,
}

impl JobSample {
    /// What is held against the deadline.
    pub fn response(&self) -> Span {
        self.finish - self.grid
    }

    pub fn start_delay(&self) -> Span {
        self.start - self.release
    }
}

impl ThreadRecord {
    /// The least value of `measure`, such as [`JobSample::response`], that `percent` of the jobs do
    /// not exceed.
    pub fn percentile(&self, percent: f64, measure: impl Fn(&JobSample) -> Span) -> Option<Span> {
        let mut values: Vec<Span> = self.jobs.iter().map(measure).collect();
        values.sort_unstable();
        let rank = (percent * values.len() as f64 / 100.0).ceil() as usize;
        values.get(rank.min(values.len()).saturating_sub(1)).copied()
    }
}

pub(super) fn threads(plans: &[Plan], shift: &Shift) -> Vec<ThreadRecord> {
    let thread = |(plan, tally): (&Plan, &Tally)| {
        let sample = |(number, job): (i64, &JobTimes)| JobSample {
            grid: Instant::ZERO + plan.grid(number),
            release: release(plan, number, shift),
            start: shift.since_start(job.start),
            finish: shift.since_start(job.finish),
        };
        ThreadRecord {
            tid: tally.tid,
            jobs: (0..).zip(&tally.log).map(sample).collect(),
            sleeps: tally.sleeps,
            listed: shift.listed.get(&tally.tid).cloned(),
        }
    };
    plans.iter().zip(&shift.tallies).map(thread).collect()
}

/// When job `number` was released, from the start of the run. One whose leader never finished is
/// given its place on the grid.
pub(super) fn release(plan: &Plan, number: i64, shift: &Shift) -> Instant {
    let led =
        plan.task.habits.follows.and_then(|leader| shift.tallies[leader].log.get(number as usize));
    led.map_or(Instant::ZERO + plan.release(number), |job| shift.since_start(job.finish))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_one_of_the_jobs() {
        let zero = Instant::ZERO;
        let job =
            |time| JobSample { grid: zero, release: zero, start: zero, finish: Instant(time) };
        let jobs = (1..=200).rev().map(job).collect();
        let mut thread = ThreadRecord { tid: 1, jobs, sleeps: 0, listed: None };
        for (percent, time) in [(0.0, 1), (50.0, 100), (99.0, 198), (99.9, 200), (100.0, 200)] {
            assert_eq!(thread.percentile(percent, JobSample::response), Some(Span(time)));
        }
        thread.jobs.clear();
        assert_eq!(thread.percentile(50.0, JobSample::response), None);
    }
}
