//! The simulator and the policy together, on cases worked by hand and against a naive model.

mod cases;
mod habits;
mod naive;
mod naive_lanes;
mod recovery;

use crate::outcome::Outcome;
use crate::time::{Instant, Span};
use crate::workload::Task;

/// A one-off job, in milliseconds.
pub(crate) fn job(name: &str, release: i64, wcet: i64, deadline: i64) -> Task {
    Task {
        name: name.into(),
        release: Instant::ZERO + Span::millis(release),
        wcet: Span::millis(wcet),
        deadline: Span::millis(deadline),
        ..Task::default()
    }
}

/// The finish of each of the task's jobs, in nanoseconds.
fn finishes(outcome: &Outcome, task: &str) -> Vec<i64> {
    let jobs = outcome.job_log.iter().flatten().filter(|job| job.task == task);
    jobs.map(|job| job.finish_ns.unwrap().0).collect()
}
