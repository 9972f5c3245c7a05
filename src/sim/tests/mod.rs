//! The simulator and the policy together, on cases worked by hand and against a naive model.

mod cases;
mod habits;
mod naive;
mod naive_lanes;
mod recovery;

use super::Settings;
use crate::outcome::Outcome;
use crate::time::{Instant, Span};
use crate::workload::Task;

const MS: i64 = 1_000_000;

fn logged(cpus: usize) -> Settings {
    Settings { job_log: true, ..Settings::new(cpus) }
}

fn lasting(millis: i64, cpus: usize) -> Settings {
    Settings { duration: Some(Span::millis(millis)), ..logged(cpus) }
}

fn periodic(name: &str, wcet: i64, period: i64) -> Task {
    Task { period: Some(Span::millis(period)), ..job(name, 0, wcet, period) }
}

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
