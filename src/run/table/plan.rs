//! What each thread of a job table is to do.

use std::collections::{HashMap, HashSet};

use super::Options;
use crate::bad_input;
use crate::cpus::CpuSet;
use crate::error::BadInput;
use crate::time::{Instant, Span};
use crate::workload::{Draw, Task, Workload, heads};

/// One thread for each row, and the scheduler holds no more tags than this.
const MAX_THREADS: usize = 8191;
/// The log is locked in memory, at 16 bytes a job.
const MAX_LOGGED_JOBS: i64 = 10_000_000;
/// Without a log of every job, the threads share room for this many.
const SAMPLED_JOBS: usize = 250_000;
/// Late jobs run on for at least this long after the last deadline.
const LEAST_GRACE: Span = Span::secs(1);

#[derive(Debug)]
pub struct Plan<'a> {
    workload: &'a Workload,
    pub index: usize,
    pub task: &'a Task,
    /// The head of its chain, which may be the task itself.
    head: &'a Task,
    pub jobs: i64,
    /// How many of them have their times kept.
    pub logged: usize,
    /// The most CPU time that a job burns.
    work: Span,
    /// Whether another task follows it.
    pub leads: bool,
    /// The index of the first task that has the same lock.
    pub mutex: usize,
}

impl<'a> Plan<'a> {
    fn new(workload: &'a Workload, index: usize, head: &'a Task, options: &Options) -> Self {
        let task = &workload.tasks[index];
        let window = options.duration - (head.release - Instant::ZERO);
        let jobs = match head.period {
            _ if window <= Span::ZERO => 0,
            Some(period) => (window.0 - 1) / period.0 + 1,
            None => 1,
        };
        let room = if options.job_log { usize::MAX } else { SAMPLED_JOBS / workload.tasks.len() };
        let logged = room.min(jobs as usize);
        let work = task.actual.unwrap_or(task.wcet - options.headroom.min(task.wcet / 2));
        Self { workload, index, task, head, jobs, logged, work, leads: false, mutex: index }
    }

    /// Where the deadline of job `number` counts from, from the start of the run.
    pub fn grid(&self, number: i64) -> Span {
        self.head.release - Instant::ZERO + self.head.period.unwrap_or_default() * number
    }

    pub fn draw(&self, number: i64) -> Draw {
        self.workload.draw(self.index, number.cast_unsigned(), self.work)
    }

    /// When job `number` is released, unless the task follows another.
    pub fn release(&self, number: i64) -> Span {
        self.grid(number) + self.draw(number).offset
    }

    /// Whether anything but the timer of its release may wake the thread.
    pub fn wakes_midway(&self) -> bool {
        self.task.habits.wait > Span::ZERO
            || self.task.habits.follows.is_some()
            || self.task.habits.lock.is_some()
    }
}

/// A plan for each task, or the reason why they cannot run on `cpus`.
pub fn plan<'a>(
    workload: &'a Workload,
    options: &Options,
    cpus: CpuSet,
) -> Result<Vec<Plan<'a>>, BadInput> {
    let tasks = &workload.tasks;
    if tasks.len() > MAX_THREADS {
        bad_input!(
            "the table has {} rows, and `run` starts at most {MAX_THREADS} threads; use fewer, or `scx_llzl sim`",
            tasks.len()
        );
    }
    for task in tasks {
        if let Some(wanted) = task.cpus.filter(|&wanted| (wanted & cpus).is_empty()) {
            bad_input!(
                "task '{}' may run only on CPUs {wanted}, and this process has {cpus}; change its cpus",
                task.name
            );
        }
    }
    let leaders: HashSet<usize> = tasks.iter().filter_map(|task| task.habits.follows).collect();
    let mut first_users = HashMap::new();
    let plan = |(index, head): (usize, usize)| {
        let (leads, lock) = (leaders.contains(&index), tasks[index].habits.lock.as_ref());
        let mutex = lock.map_or(index, |lock| *first_users.entry(lock).or_insert(index));
        Plan { leads, mutex, ..Plan::new(workload, index, &tasks[head], options) }
    };
    let plans: Vec<_> = heads(tasks)?.into_iter().enumerate().map(plan).collect();
    let jobs: i128 = plans.iter().map(|plan| i128::from(plan.jobs)).sum();
    if options.job_log && jobs > MAX_LOGGED_JOBS.into() {
        bad_input!(
            "the run has {jobs} jobs, and --jobs lists at most {MAX_LOGGED_JOBS}; shorten --duration"
        );
    }
    Ok(plans)
}

/// When unfinished jobs are given up, from the start of the run: after the last deadline, as long
/// again as it took to get there.
pub fn limit(plans: &[Plan]) -> Span {
    let busy = plans.iter().filter(|plan| plan.jobs > 0);
    let last = busy.map(|plan| plan.grid(plan.jobs - 1) + plan.task.deadline).max();
    last.map_or(Span::ZERO, |last| last + last.max(LEAST_GRACE))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workload::parse;

    #[test]
    fn jobs_are_released_before_the_end_and_leave_headroom() {
        let table = "name,release,wcet,deadline,period,actual
            grid,0,2ms,10ms,10ms,
            short,5ms,600us,10ms,10ms,
            known,0,2ms,3s,,3ms
            never,30ms,2ms,10ms,,";
        let workload = parse(table).unwrap();
        let plans = plan(&workload, &Options::new(Span::millis(30)), CpuSet::first(1)).unwrap();
        let found: Vec<_> = plans.iter().map(|plan| (plan.jobs, plan.work.0 / 1000)).collect();
        assert_eq!(found, [(3, 1500), (3, 300), (1, 3000), (0, 1500)]);
        assert_eq!(limit(&plans), Span::secs(6));
    }

    #[test]
    fn a_follower_has_the_grid_of_its_head_whatever_its_own_period() {
        let table = "name,release,wcet,deadline,period,follows,lock
            last,,1ms,,40ms,middle,a
            middle,,1ms,,,head,b
            head,5ms,1ms,,10ms,,a";
        let workload = parse(table).unwrap();
        let plans = plan(&workload, &Options::new(Span::millis(30)), CpuSet::first(1)).unwrap();
        assert!(plans.iter().all(|plan| (plan.jobs, plan.grid(2)) == (3, Span::millis(25))));
        let links: Vec<_> = plans.iter().map(|plan| (plan.leads, plan.mutex)).collect();
        assert_eq!(links, [(false, 0), (true, 1), (true, 0)]);
    }

    #[test]
    fn what_cannot_run_is_refused() {
        let workload = parse("name,wcet,deadline,period,cpus\na,2us,5us,5us,3").unwrap();
        let options = Options { job_log: true, ..Options::new(Span::secs(3600)) };
        let refusal = |cpus| plan(&workload, &options, CpuSet::first(cpus)).unwrap_err().0;
        assert!(refusal(2).contains("only on CPUs 3"));
        assert!(refusal(4).contains("720000000 jobs"));
    }
}
