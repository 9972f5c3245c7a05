//! Running a job table: one thread for each row, which burns its own CPU time.

mod crew;
mod plan;
mod record;
mod sync;
mod terms;
mod worker;

use anyhow::{Context, Result};

pub use self::crew::pin;
use self::crew::{Crew, Shift};
use self::plan::Plan;
pub use self::record::{JobSample, Record, ThreadRecord};
pub use self::sync::{PiMutex, Relay};
pub(super) use self::terms::rate_monotonic_priorities;
use self::worker::Tally;
pub use self::worker::switches;
use super::{Under, notes};
use crate::cpus::CpuSet;
use crate::outcome::{JobRecord, Outcome, TaskOutcome};
use crate::runtime::thread::Thread;
use crate::time::{Instant, Span};
use crate::workload::Workload;

/// Waking and sleeping count against a job's WCET too. With less than this, SCHED_DEADLINE
/// throttles honest threads on an emulated machine.
pub const DEFAULT_HEADROOM: Span = Span::micros(500);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Options {
    /// Jobs are released for this long.
    pub duration: Span,
    /// A job with no `actual` time burns its WCET less this, and at least half of it.
    pub headroom: Span,
    /// Whether every job's times are kept.
    pub job_log: bool,
}

impl Options {
    pub fn new(duration: Span) -> Self {
        Self { duration, headroom: DEFAULT_HEADROOM, job_log: false }
    }
}

/// The CPUs that the threads of a run may use.
pub fn available_cpus() -> Result<CpuSet> {
    let this = Thread::open(nix::unistd::gettid().as_raw());
    this.and_then(|thread| thread.affinity()).context("cannot read this thread's CPUs from /proc")
}

/// Fails if [`run_scenario`] would refuse the workload, and starts nothing.
pub(crate) fn check(workload: &Workload, under: Under, options: &Options) -> Result<()> {
    let cpus = available_cpus()?;
    plan::plan(workload, options, cpus)?;
    terms::terms(&workload.tasks, under, cpus.len(), &mut Vec::new())?;
    Ok(())
}

/// Runs the tasks on a machine that a [`Stage`](super::Stage) has prepared for `under`.
pub fn run_scenario(workload: &Workload, under: Under, options: &Options) -> Result<Record> {
    run_observed(workload, under, options, &mut |_| {})
}

/// As [`run_scenario`], and calls `observe` on this thread shortly before the start, with its time.
pub fn run_observed(
    workload: &Workload,
    under: Under,
    options: &Options,
    observe: &mut dyn FnMut(Instant),
) -> Result<Record> {
    let cpus = available_cpus()?;
    let mut notes = Vec::new();
    let plans = plan::plan(workload, options, cpus)?;
    let terms = terms::terms(&workload.tasks, under, cpus.len(), &mut notes)?;
    let shift = Crew { plans: &plans, terms: &terms }.run(observe)?;
    notes.extend(remarks(&plans, &shift, options));

    let each = || plans.iter().zip(&shift.tallies);
    let tasks: Vec<TaskOutcome> = each().map(|(plan, tally)| task_outcome(plan, tally)).collect();
    let lateness =
        each().filter_map(|(plan, tally)| Some(tally.max_response? - plan.task.deadline));
    let outcome = Outcome {
        policy: under.to_string(),
        cpus: cpus.len(),
        migrations: shift.tallies.iter().map(|tally| tally.migrations).sum(),
        max_lateness_ns: lateness.fold(Span::ZERO, Span::max),
        job_log: options.job_log.then(|| job_log(&plans, &shift)),
        notes,
        ..Outcome::of(tasks)
    };
    let refused = shift.refusals.iter().flatten().count();
    Ok(Record { outcome, refused, start: shift.start, threads: record::threads(&plans, &shift) })
}

fn task_outcome(plan: &Plan, tally: &Tally) -> TaskOutcome {
    TaskOutcome {
        name: plan.task.name.clone(),
        jobs: plan.jobs as u64,
        missed: Some(plan.jobs as u64 - tally.in_time),
        max_response_ns: tally.max_response,
        preemptions: tally.preemptions,
    }
}

/// Every job in order of release, with times from the start of the run.
fn job_log(plans: &[Plan], shift: &Shift) -> Vec<JobRecord> {
    let mut log = Vec::new();
    for (plan, tally) in plans.iter().zip(&shift.tallies) {
        log.extend((0..plan.jobs).map(|number| {
            let finished = tally.log.get(number as usize);
            JobRecord {
                task: plan.task.name.clone(),
                release_ns: record::release(plan, number, shift),
                deadline_ns: Instant::ZERO + plan.grid(number) + plan.task.deadline,
                finish_ns: finished.map(|job| shift.since_start(job.finish)),
            }
        }));
    }
    log.sort_by_key(|job| job.release_ns);
    log
}

fn remarks(plans: &[Plan], shift: &Shift, options: &Options) -> Vec<String> {
    let mut notes = Vec::new();
    let headroom = options.headroom;
    let burners = || plans.iter().filter(|plan| plan.task.actual.is_none());
    let used =
        if burners().any(|plan| plan.task.habits.bcet.is_some()) { "used up to" } else { "used" };
    if burners().any(|plan| plan.task.wcet / 2 < headroom) {
        notes.push(format!(
            "each job {used} its WCET less {headroom} of headroom, or half a short one"
        ));
    } else if burners().next().is_some() {
        notes.push(format!("each job {used} its WCET less {headroom} of headroom"));
    }
    let refused = plans.iter().zip(&shift.refusals).filter(|(_, refusal)| refusal.is_some());
    let names: Vec<&str> = refused.map(|(plan, _)| plan.task.name.as_str()).collect();
    notes.extend(shift.refusals.iter().flatten().next().map(|why| notes::refused(&names, why)));
    let unfinished =
        plans.iter().zip(&shift.tallies).map(|(plan, t)| plan.jobs as u64 - t.finished);
    if let count @ 1.. = unfinished.sum::<u64>() {
        let limit = plan::limit(plans);
        notes.push(format!("{count} of the missed jobs were still unfinished at {limit}, the end"));
    }
    if !shift.memory_locked {
        notes.push(notes::UNLOCKED.into());
    }
    notes
}
