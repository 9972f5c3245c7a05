//! What each thread asks of its scheduler.

use anyhow::{Result, bail};
use itertools::{Itertools, izip};

use crate::error::BadInput;
use crate::run::Under;
use crate::runtime::control::{self, RefusalKind};
use crate::runtime::preflight::Machine;
use crate::runtime::thread::set_timer_slack;
use crate::sys::sched::{Class, set_class};
use crate::tag::{MAX_PERIOD, Tag, Tid, Wishes};
use crate::time::Span;
use crate::workload::Task;

/// Threaded interrupts run at 50, and timers may depend on them.
const TOP_PRIORITY: usize = 49;
/// One-off jobs keep the total demand within this share of each CPU, which admission allows.
const ADMITTED_SHARE: f64 = 0.8;
/// The most threads in one request to our scheduler.
const BATCH: usize = 250;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Terms {
    Tagged(Tag, Wishes),
    Kernel(Class),
    /// The thread stays as it is.
    Untouched,
}

/// The terms of each task on a machine of `cpus` CPUs. What a reader should know goes to `notes`.
pub fn terms(
    tasks: &[Task],
    under: Under,
    cpus: usize,
    notes: &mut Vec<String>,
) -> Result<Vec<Terms>, BadInput> {
    let one_off_period = one_off_period(tasks, cpus);
    let tags = |longest| tasks.iter().map(move |task| tag(task, one_off_period, longest));
    match under {
        Under::Policy(_) => {
            let wishes = tasks.iter().map(Task::wishes);
            tags(MAX_PERIOD)
                .zip(wishes)
                .map(|(tag, wishes)| Ok(Terms::Tagged(tag?, wishes)))
                .collect()
        }
        Under::Deadline => {
            let longest = longest_deadline_period();
            if tasks.iter().any(|task| task.period.is_none() && task.deadline > longest) {
                notes.push(format!(
                    "SCHED_DEADLINE takes no deadline above {longest}, so it was given that; misses are judged by the real ones"
                ));
            }
            tags(longest).map(|tag| Ok(Terms::Kernel(Class::Deadline(tag?)))).collect()
        }
        Under::Fifo => {
            // A single job ranks by its deadline.
            let periods = tasks.iter().map(|task| task.period.unwrap_or(task.deadline));
            let priorities = rate_monotonic_priorities(&periods.collect_vec());
            Ok(priorities.into_iter().map(Class::Fifo).map(Terms::Kernel).collect())
        }
        Under::Fair | Under::Current => Ok(vec![Terms::Untouched; tasks.len()]),
    }
}

fn tag(task: &Task, one_off_period: Span, longest: Span) -> Result<Tag, BadInput> {
    let tag = match task.period {
        Some(period) => Tag::new(task.wcet, task.deadline, Some(period)),
        None => {
            let deadline = task.deadline.min(longest.max(task.wcet));
            Tag::new(task.wcet, deadline, Some(one_off_period.min(longest).max(deadline)))
        }
    };
    tag.map_err(|cause| BadInput(format!("task '{}': {cause}", task.name)))
}

/// Admission takes a single job for a stream of them. Over this period they all fit.
fn one_off_period(tasks: &[Task], cpus: usize) -> Span {
    let one_offs = || tasks.iter().filter(|task| task.period.is_none());
    let cpus = if one_offs().any(|task| task.cpus.is_some()) { 1 } else { cpus };
    let periodic: f64 = tasks.iter().filter_map(|task| Some(task.wcet.ratio(task.period?))).sum();
    let room = (ADMITTED_SHARE * cpus as f64 - periodic).max(0.01);
    Span((one_offs().map(|task| task.wcet.0 as f64).sum::<f64>() / room) as i64)
}

fn longest_deadline_period() -> Span {
    let setting = Machine::this().read("proc/sys/kernel/sched_deadline_period_max_us");
    Span::micros(setting.and_then(|text| text.parse().ok()).unwrap_or(1 << 22))
}

/// The shorter the period, the higher the priority.
pub fn rate_monotonic_priorities(periods: &[Span]) -> Vec<u32> {
    let ranked = periods.iter().copied().sorted().dedup().collect_vec();
    let priority = |period: &Span| {
        let rank = ranked.partition_point(|other| other < period);
        (TOP_PRIORITY - rank * TOP_PRIORITY / ranked.len().max(TOP_PRIORITY)) as u32
    };
    periods.iter().map(priority).collect()
}

/// Puts each thread on its terms, and gives the reason for each that the scheduler refuses.
pub fn enrol(terms: &[Terms], tids: &[Tid]) -> Result<Vec<Option<String>>> {
    let mut refusals = Vec::new();
    for alike in terms.chunk_by(|a, b| a == b).flat_map(|alike| alike.chunks(BATCH)) {
        let tids = &tids[refusals.len()..][..alike.len()];
        // One request is much quicker than many, but takes all of its threads or none.
        let together = matches!(*alike, [Terms::Tagged(tag, wishes), _, ..] if control::tag_with(tids, tag, &wishes).is_ok());
        for &tid in tids {
            refusals.push(if together { None } else { alike[0].enrol(tid)? });
        }
    }
    Ok(refusals)
}

/// Prepares enrolled threads, which are asleep, to be woken for their exit. That is no job.
pub fn dismiss(terms: &[Terms], tids: &[Tid], refusals: &[Option<String>]) {
    let mut tagged = Vec::new();
    for (&terms, &tid, refusal) in izip!(terms, tids, refusals) {
        match terms {
            _ if refusal.is_some() => {}
            Terms::Tagged(..) => tagged.push(tid),
            // Woken between its deadline and its next period, it would be throttled until then.
            // It leaves the class by itself: some kernels never free a sleeping thread's share.
            Terms::Kernel(Class::Deadline(tag)) => {
                drop(set_class(tid, Class::Deadline(Tag { deadline: tag.period, ..tag })));
            }
            Terms::Kernel(_) | Terms::Untouched => {}
        }
    }
    tagged.chunks(BATCH).for_each(|tids| drop(control::untag(tids)));
}

impl Terms {
    /// Prepares a thread that is about to sleep until its first release.
    ///
    /// PREEMPT_RT expires an ordinary thread's timer from a kernel thread, which real-time threads
    /// starve. So a thread that will be one of those must already be one when it sets its timer.
    pub fn prepare(self, tid: Tid) {
        if matches!(self, Self::Kernel(_)) && Machine::this().is_preempt_rt() {
            let _ = set_class(tid, Class::Fifo(1));
        }
    }

    /// Puts a thread on these terms. Returns the reason if the scheduler refuses that one thread.
    fn enrol(self, tid: Tid) -> Result<Option<String>> {
        match self {
            Self::Untouched => Ok(None),
            Self::Tagged(tag, wishes) => match control::tag_with(&[tid], tag, &wishes) {
                Err(control::Error::Refused(refusal)) if refusal.kind == RefusalKind::Busy => {
                    Ok(Some(refusal.message))
                }
                other => Ok(other.map(|_accepted| None)?),
            },
            Self::Kernel(class) => match set_class(tid, class) {
                Ok(()) => Ok(None),
                Err(error) => {
                    let reason = refusal(class, &error)?;
                    set_class(tid, Class::Ordinary)?;
                    // Leaving a real-time class brings back the default slack.
                    set_timer_slack(tid, 1)?;
                    Ok(Some(reason.into()))
                }
            },
        }
    }
}

fn refusal(class: Class, error: &std::io::Error) -> Result<&'static str> {
    match (class, error.raw_os_error()) {
        (Class::Deadline(_), Some(libc::EBUSY)) => Ok("SCHED_DEADLINE had no bandwidth left"),
        (Class::Deadline(_), Some(libc::EPERM)) => {
            Ok("SCHED_DEADLINE takes only threads that may use every CPU")
        }
        (Class::Deadline(_), Some(libc::EINVAL)) => {
            Ok("the period is outside the kernel's sched_deadline_period_min_us and _max_us")
        }
        _ => bail!(
            "the kernel refused a real-time priority ({error}); run this with sudo, outside any container"
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Policy;
    use crate::workload::parse;

    fn terms_of(table: &str, under: Under) -> (Vec<Terms>, Vec<String>) {
        let mut notes = Vec::new();
        (terms(&parse(table).unwrap().tasks, under, 2, &mut notes).unwrap(), notes)
    }

    #[test]
    fn single_jobs_fit_sched_deadline_together() {
        let table = "name,wcet,deadline\na,90ms,90ms\nb,90ms,90ms\nc,90ms,90ms\nd,1ms,3000s";
        let (terms, notes) = terms_of(table, Under::Deadline);
        let share = |terms: &Terms| match terms {
            Terms::Kernel(Class::Deadline(tag)) if tag.period <= longest_deadline_period() => {
                tag.utilisation()
            }
            other => panic!("{other:?}"),
        };
        assert!(terms.iter().map(share).sum::<f64>() <= 1.6);
        assert!(notes[0].contains("no deadline above"));
        let (ours, _) = terms_of(table, Under::Policy(Policy::Llzl));
        assert!(matches!(ours[3], Terms::Tagged(tag, _) if tag.deadline == Span::secs(3000)));
    }

    #[test]
    fn shorter_periods_get_higher_priorities() {
        let table = "name,wcet,deadline,period\na,1,9,30\nb,1,9,10\nc,1,20,\nd,1,5,10";
        let priorities = [47, 49, 48, 49].map(|priority| Terms::Kernel(Class::Fifo(priority)));
        assert_eq!(terms_of(table, Under::Fifo).0, priorities);
        let rows: String = (1..=200).map(|row| format!("t{row},1,{row}\n")).collect();
        let (many, _) = terms_of(&format!("name,wcet,deadline\n{rows}"), Under::Fifo);
        assert_eq!(many[199], Terms::Kernel(Class::Fifo(1)));
    }
}
