//! Why a job missed its deadline.
//!
//! A job may wait for as long as it has laxity, and once it cannot finish in time it waits because
//! of that. So the cause is whatever took most of its time from zero laxity to the end of the
//! hold-up that made it too late.

use itertools::Itertools;
use serde::Serialize;
use strum::IntoStaticStr;

use super::division::Totals;
use super::history::{History, State};
use super::{Activity, Case, Miss};
use crate::time::{Instant, Span};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, IntoStaticStr)]
#[serde(into = "&str")]
#[strum(serialize_all = "kebab-case")]
pub enum Cause {
    Overrun,
    Overload,
    Blocked,
    HigherClass,
    UntaggedShare,
    LateTimer,
    SlowSwitch,
    Interrupts,
    LateRelease,
    WcetAboveDeadline,
    Unknown,
}

impl Activity {
    /// A thread that runs holds a job up only with the work of an earlier one.
    fn cause(self) -> Cause {
        match self {
            Self::Running | Self::EarlierJob | Self::Behind | Self::GivenUp => Cause::Overload,
            Self::Overrun => Cause::Overrun,
            Self::Lock | Self::Blocked => Cause::Blocked,
            Self::HigherClass => Cause::HigherClass,
            Self::UntaggedShare => Cause::UntaggedShare,
            Self::Interrupts => Cause::Interrupts,
            Self::LateTimer => Cause::LateTimer,
            Self::LateRelease => Cause::LateRelease,
            Self::Switch => Cause::SlowSwitch,
            Self::Unknown => Cause::Unknown,
        }
    }
}

/// `miss` has its parts. `earlier` is the cause and the finish of its thread's last late job.
pub fn find(miss: &Miss, case: &Case, earlier: (Cause, Instant), history: &History) -> Cause {
    let ran = miss.time_in(Activity::Running);
    if case.budget.min(ran) > case.deadline {
        return Cause::WcetAboveDeadline;
    }
    if case.overran || ran > case.deadline {
        return Cause::Overrun;
    }
    let losses = losses(case, ran, earlier, history).into_iter().into_grouping_map().sum();
    let (time, cause) = losses
        .into_iter()
        .map(|(cause, time)| (time, cause))
        .max()
        .unwrap_or((ran, Cause::Unknown));
    // Jobs crowd each other when a CPU is taken from them. A part is the mean over the job's CPUs.
    let cpus = history.threads[&case.task].cpus.between(case.release, case.finish);
    let cpus = cpus.map(|(_, _, cpus)| cpus.len() as i64).fold(1, i64::max);
    let took_enough =
        |&holder: &Activity| miss.time_in(holder) * cpus >= miss.lateness_ns.min(time).max(Span(1));
    let holder = [Activity::HigherClass, Activity::UntaggedShare].into_iter().find(took_enough);
    holder.filter(|_| cause == Cause::Overload).map_or(cause, Activity::cause)
}

fn losses(
    case: &Case,
    ran: Span,
    earlier: (Cause, Instant),
    history: &History,
) -> Vec<(Cause, Span)> {
    let thread = &history.threads[&case.task];
    let laxity = (case.deadline - case.budget.max(ran) - history.margin).max(Span::ZERO);
    let free = earlier.1.clamp(case.release, case.began);
    let (mut lost, mut totals) = (free - case.release, Totals::default());
    let inherited = (earlier.0, lost - laxity);
    let own = thread.states.between(case.began, case.finish);
    let hold_ups = own.filter(|stretch| stretch.2 != State::Doing((Activity::Running, None)));
    for (start, end, _) in thread.states.between(free, case.began).chain(hold_ups) {
        if lost + ran > case.deadline {
            break;
        }
        totals.add_history(thread, (start + (laxity - lost)).clamp(start, end), end, history);
        lost += end - start;
    }
    let parts = totals.parts().into_iter().map(|part| (part.activity.cause(), part.time));
    parts.chain([inherited]).filter(|loss| loss.1 > Span::ZERO).collect()
}
