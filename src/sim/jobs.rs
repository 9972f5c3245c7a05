//! Where the jobs come from, and for how long.

use super::settings::Settings;
use crate::bad_input;
use crate::error::BadInput;
use crate::policy::Policy;
use crate::time::{Instant, Span};
use crate::workload::Task;

/// The default duration covers the hyperperiod only if that is at most this long.
const LONGEST_HYPERPERIOD: Span = Span::secs(60);
const SHORTEST_DEFAULT: Span = Span::secs(1);
/// Some minutes of simulation for each policy.
const MAX_JOBS: i128 = 2_000_000_000;
/// A few gigabytes of memory.
const MAX_LOGGED_JOBS: i128 = 20_000_000;
/// All the work together, about 125 years: the clock cannot overflow below it.
const MAX_WORK: i128 = 40 * Span::LONGEST.0 as i128;

/// One job of a task.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Arrival {
    pub release: Instant,
    /// Absolute.
    pub deadline: Instant,
    /// What the scheduler is told.
    pub wcet: Span,
    /// What the job really uses.
    pub actual: Span,
}

impl Arrival {
    /// The job that `task` releases at `release`.
    pub fn of(task: &Task, release: Instant) -> Self {
        let actual = task.actual.unwrap_or(task.wcet);
        Self { release, deadline: release + task.deadline, wcet: task.wcet, actual }
    }
}

/// Gives the next job of the task with this index, or `None` after its last.
pub(super) type Jobs<'a> = &'a mut dyn FnMut(usize) -> Option<Arrival>;

#[inline]
pub(super) fn period(task: &Task) -> Option<Span> {
    task.period.filter(|&period| period > Span::ZERO)
}

/// Long enough to release every task's first job, and then for whole hyperperiods that last a second
/// or more. If one hyperperiod is over a minute, a minute or the longest period takes its place.
pub fn default_duration(tasks: &[Task]) -> Span {
    let offset = tasks.iter().map(|task| task.release - Instant::ZERO).max().unwrap_or_default();
    let periods = || tasks.iter().filter_map(period);
    let Some(longest) = periods().max() else { return offset + Span(1) };
    let repeated = |span: Span| span * ((SHORTEST_DEFAULT.0 - 1) / span.0 + 1);
    let hyperperiod = periods().try_fold(Span(1), common_multiple);
    offset + hyperperiod.map_or(LONGEST_HYPERPERIOD.max(longest), repeated)
}

/// The least common multiple, unless it is above [`LONGEST_HYPERPERIOD`].
fn common_multiple(a: Span, b: Span) -> Option<Span> {
    let (mut divisor, mut rest) = (a.0, b.0);
    while rest != 0 {
        (divisor, rest) = (rest, divisor % rest);
    }
    (a.0 / divisor).checked_mul(b.0).map(Span).filter(|&span| span <= LONGEST_HYPERPERIOD)
}

/// Counts the jobs that a simulation would run, and refuses one that could not finish.
pub fn check_size(tasks: &[Task], policy: Policy, settings: &Settings) -> Result<u64, BadInput> {
    let duration = settings.duration.unwrap_or_else(|| default_duration(tasks));
    let (mut jobs, mut grants, mut work) = (0, 0, 0);
    for task in tasks.iter().filter(|task| task.release < Instant::ZERO + duration) {
        let window = Instant::ZERO + duration - task.release;
        let count = i128::from(period(task).map_or(1, |period| (window.0 - 1) / period.0 + 1));
        let each = task.wcet.max(task.actual.unwrap_or_default()) + settings.switch_cost * 2;
        jobs += count;
        // A periodic job that overruns is handed to the scheduler once for each WCET.
        let wcets = period(task).and(task.actual).map_or(1, |actual| actual.0 / task.wcet.0.max(1));
        grants = (count * i128::from(wcets.max(1))).saturating_add(grants);
        work = (count * i128::from(each.0)).saturating_add(work);
    }
    if jobs > MAX_JOBS {
        bad_input!(
            "{duration} holds {jobs} jobs, and the limit is {MAX_JOBS}; give a shorter --duration"
        );
    }
    if settings.job_log && jobs > MAX_LOGGED_JOBS {
        bad_input!(
            "{duration} holds {jobs} jobs, and --jobs lists at most {MAX_LOGGED_JOBS}; give a shorter --duration, or use --trace"
        );
    }
    if work > MAX_WORK {
        bad_input!(
            "the jobs need over 125 years of CPU time; check the units, or give a shorter --duration"
        );
    }
    if grants > MAX_JOBS {
        bad_input!(
            "the actual times come to {grants} WCETs, and the limit is {MAX_JOBS}; check their units"
        );
    }
    let quanta = work / i128::from(settings.quantum.0.max(1));
    if policy == Policy::Llf && quanta > MAX_JOBS {
        bad_input!(
            "llf would decide {quanta} times, and the limit is {MAX_JOBS}; give a longer --quantum or a shorter --duration"
        );
    }
    Ok(jobs as u64)
}
