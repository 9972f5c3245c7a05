//! Counting what happened to each task's jobs.

use super::jobs::Arrival;
use crate::outcome::{JobRecord, Outcome, TaskOutcome};
use crate::time::{Instant, Span};
use crate::workload::Task;

/// A job's release, task, deadline and finish, which is the order of the log.
type Entry = (Instant, usize, Instant, Option<Instant>);

pub(super) struct Tally {
    pub tasks: Vec<TaskOutcome>,
    pub migrations: u64,
    max_lateness: Span,
    log: Option<Vec<Entry>>,
}

impl Tally {
    pub fn new(tasks: &[Task], job_log: bool) -> Self {
        let blank = |it: &Task| TaskOutcome {
            name: it.name.clone(),
            missed: Some(0),
            ..Default::default()
        };
        let tasks = tasks.iter().map(blank).collect();
        Self { tasks, migrations: 0, max_lateness: Span::ZERO, log: job_log.then(Vec::new) }
    }

    /// Counts a job that finished, or that never will.
    #[inline]
    pub fn job(&mut self, id: usize, job: &Arrival, finish: Option<Instant>) {
        let counts = &mut self.tasks[id];
        counts.jobs += 1;
        *counts.missed.get_or_insert(0) += u64::from(finish.is_none_or(|it| it > job.deadline));
        if let Some(finish) = finish {
            counts.max_response_ns = counts.max_response_ns.max(Some(finish - job.release));
            self.max_lateness = self.max_lateness.max(finish - job.deadline);
        }
        if let Some(log) = &mut self.log {
            log.push((job.release, id, job.deadline, finish));
        }
    }

    pub fn outcome(self, policy: &str, cpus: usize) -> Outcome {
        let record = |(release_ns, id, deadline_ns, finish_ns): Entry| JobRecord {
            task: self.tasks[id].name.clone(),
            release_ns,
            deadline_ns,
            finish_ns,
        };
        Outcome {
            policy: policy.into(),
            cpus,
            migrations: self.migrations,
            max_lateness_ns: self.max_lateness,
            job_log: self.log.map(|mut log| {
                log.sort_unstable();
                log.into_iter().map(record).collect()
            }),
            ..Outcome::of(self.tasks)
        }
    }
}
