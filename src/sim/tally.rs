//! Counting what happened to each task's jobs.

use super::jobs::Arrival;
use crate::outcome::{JobRecord, Outcome, TaskOutcome};
use crate::time::{Instant, Span};
use crate::workload::Task;

#[derive(Debug, Clone, Copy, Default)]
struct Counts {
    jobs: u64,
    missed: u64,
    preemptions: u64,
    max_response: Option<Span>,
}

/// A job's release, task, deadline and finish, which is the order of the log.
type Entry = (Instant, usize, Instant, Option<Instant>);

pub(super) struct Tally {
    tasks: Vec<Counts>,
    migrations: u64,
    max_lateness: Span,
    log: Option<Vec<Entry>>,
}

impl Tally {
    pub fn new(tasks: usize, job_log: bool) -> Self {
        let tasks = vec![Counts::default(); tasks];
        Self { tasks, migrations: 0, max_lateness: Span::ZERO, log: job_log.then(Vec::new) }
    }

    /// Counts a job that finished, or that never will.
    #[inline]
    pub fn job(&mut self, id: usize, job: &Arrival, finish: Option<Instant>) {
        let counts = &mut self.tasks[id];
        counts.jobs += 1;
        counts.missed += u64::from(finish.is_none_or(|finish| finish > job.deadline));
        if let Some(finish) = finish {
            counts.max_response = counts.max_response.max(Some(finish - job.release));
            self.max_lateness = self.max_lateness.max(finish - job.deadline);
        }
        if let Some(log) = &mut self.log {
            log.push((job.release, id, job.deadline, finish));
        }
    }

    #[inline]
    pub fn preemption(&mut self, victim: usize) {
        self.tasks[victim].preemptions += 1;
    }

    #[inline]
    pub fn migrations(&mut self, count: u64) {
        self.migrations += count;
    }

    pub fn outcome(self, policy: &str, cpus: usize, tasks: &[Task]) -> Outcome {
        let total = |count: fn(&Counts) -> u64| self.tasks.iter().map(count).sum();
        let task_outcome = |(task, counts): (&Task, &Counts)| TaskOutcome {
            name: task.name.clone(),
            jobs: counts.jobs,
            missed: Some(counts.missed),
            max_response_ns: counts.max_response,
            preemptions: counts.preemptions,
        };
        let record = |(release_ns, id, deadline_ns, finish_ns): Entry| JobRecord {
            task: tasks[id].name.clone(),
            release_ns,
            deadline_ns,
            finish_ns,
        };
        Outcome {
            policy: policy.into(),
            cpus,
            jobs: total(|counts| counts.jobs),
            missed: Some(total(|counts| counts.missed)),
            preemptions: total(|counts| counts.preemptions),
            migrations: self.migrations,
            max_lateness_ns: self.max_lateness,
            tasks: tasks.iter().zip(&self.tasks).map(task_outcome).collect(),
            job_log: self.log.map(|mut log| {
                log.sort_unstable();
                log.into_iter().map(record).collect()
            }),
            notes: Vec::new(),
        }
    }
}
