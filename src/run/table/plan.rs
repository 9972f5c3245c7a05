//! What each thread of a job table is to do.

use super::Options;
use crate::bad_input;
use crate::cpus::CpuSet;
use crate::error::BadInput;
use crate::time::{Instant, Span};
use crate::workload::Task;

/// One thread for each row, and the scheduler holds no more tags than this.
const MAX_THREADS: usize = 8191;
/// The log is locked in memory, at 24 bytes a job.
const MAX_LOGGED_JOBS: i64 = 10_000_000;
/// Late jobs run on for at least this long after the last deadline.
const LEAST_GRACE: Span = Span::secs(1);

#[derive(Debug)]
pub struct Plan<'a> {
    pub task: &'a Task,
    pub jobs: i64,
    /// The CPU time that each job burns.
    pub work: Span,
}

impl Plan<'_> {
    /// When job `number` is released, from the start of the run.
    pub fn release(&self, number: i64) -> Span {
        self.task.release - Instant::ZERO + self.task.period.unwrap_or_default() * number
    }
}

/// A plan for each task, or the reason why they cannot run on `cpus`.
pub fn plan<'a>(
    tasks: &'a [Task],
    options: &Options,
    cpus: CpuSet,
) -> Result<Vec<Plan<'a>>, BadInput> {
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
    let plans: Vec<_> = tasks.iter().map(|task| plan_task(task, options)).collect();
    let jobs: i128 = plans.iter().map(|plan| i128::from(plan.jobs)).sum();
    if options.job_log && jobs > MAX_LOGGED_JOBS.into() {
        bad_input!(
            "the run has {jobs} jobs, and --jobs lists at most {MAX_LOGGED_JOBS}; shorten --duration"
        );
    }
    Ok(plans)
}

fn plan_task<'a>(task: &'a Task, options: &Options) -> Plan<'a> {
    let window = options.duration - (task.release - Instant::ZERO);
    let jobs = match task.period {
        _ if window <= Span::ZERO => 0,
        Some(period) => (window.0 - 1) / period.0 + 1,
        None => 1,
    };
    let work = task.actual.unwrap_or(task.wcet - options.headroom.min(task.wcet / 2));
    Plan { task, jobs, work }
}

/// When unfinished jobs are given up, from the start of the run: after the last deadline, as long
/// again as it took to get there.
pub fn limit(plans: &[Plan]) -> Span {
    let busy = plans.iter().filter(|plan| plan.jobs > 0);
    let last = busy.map(|plan| plan.release(plan.jobs - 1) + plan.task.deadline).max();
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
        let tasks = parse(table).unwrap().tasks;
        let plans = plan(&tasks, &Options::new(Span::millis(30)), CpuSet::first(1)).unwrap();
        let found: Vec<_> = plans.iter().map(|plan| (plan.jobs, plan.work.0 / 1000)).collect();
        assert_eq!(found, [(3, 1500), (3, 300), (1, 3000), (0, 1500)]);
        assert_eq!(limit(&plans), Span::secs(6));
    }

    #[test]
    fn what_cannot_run_is_refused() {
        let tasks = parse("name,wcet,deadline,period,cpus\na,2us,5us,5us,3").unwrap().tasks;
        let options = Options { job_log: true, ..Options::new(Span::secs(3600)) };
        let refusal = |cpus| plan(&tasks, &options, CpuSet::first(cpus)).unwrap_err().0;
        assert!(refusal(2).contains("only on CPUs 3"));
        assert!(refusal(4).contains("720000000 jobs"));
    }
}
