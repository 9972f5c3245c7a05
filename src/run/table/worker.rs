//! A thread that runs one task's jobs, and judges them by its own clock.
//!
//! From its first sleep until every thread has finished, it neither allocates nor exits, and makes
//! no system call but to sleep and to read its own CPU time and count of switches.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use nix::sched::sched_getcpu;
use nix::sys::resource::{UsageWho, getrusage};

use super::plan::Plan;
use crate::clock;
use crate::sys::sched::{Class, THIS_THREAD, set_class};
use crate::tag::Tid;
use crate::time::{Instant, Span};

/// What the main thread and the workers tell each other, in this order.
#[derive(Debug, Default)]
pub struct Signals {
    /// The start of the run, and the time at which unfinished jobs are given up.
    pub times: OnceLock<(Instant, Instant)>,
    /// How many workers are about to sleep until their first release.
    pub dozing: AtomicUsize,
    /// Whether every worker was under its scheduler in time. If not, they run no more jobs.
    pub go: AtomicBool,
    /// Whether any job missed its deadline.
    pub late: AtomicBool,
    pub unfinished: AtomicUsize,
    pub all_finished: OnceLock<()>,
    pub dismissed: OnceLock<()>,
}

/// A job that finished.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct JobTimes {
    pub release: Instant,
    pub finish: Instant,
}

#[derive(Debug, Default)]
pub struct Tally {
    pub finished: u64,
    pub in_time: u64,
    pub max_response: Option<Span>,
    /// Involuntary context switches.
    pub preemptions: u64,
    pub migrations: u64,
    /// Empty unless room was reserved for it.
    pub log: Vec<JobTimes>,
}

pub fn work(plan: &Plan, signals: &Signals, tid: &OnceLock<Tid>, mut tally: Tally) -> Tally {
    // SCHED_DEADLINE and SCHED_FIFO threads have no slack, so no other scheduler gets any.
    let _ = nix::sys::prctl::set_timerslack(1);
    tid.get_or_init(|| nix::unistd::gettid().as_raw());
    let &(start, limit) = signals.times.wait();
    signals.dozing.fetch_add(1, SeqCst);
    if start < limit {
        clock::sleep_until(start + plan.release(0));
        run_jobs(plan, start, limit, &signals.go, &mut tally);
    }
    signals.late.fetch_or(tally.in_time < plan.jobs as u64, SeqCst);
    if signals.unfinished.fetch_sub(1, SeqCst) == 1 {
        signals.all_finished.get_or_init(|| ());
    }
    signals.dismissed.wait();
    // Exiting may take more than one job's budget.
    let _ = set_class(THIS_THREAD, Class::Ordinary);
    tally
}

fn run_jobs(plan: &Plan, origin: Instant, limit: Instant, go: &AtomicBool, tally: &mut Tally) {
    let mut start = clock::now();
    let switches = involuntary_switches();
    for number in 0..plan.jobs {
        let release = origin + plan.release(number);
        if start < release {
            clock::sleep_until(release);
            start = clock::now();
        }
        if start >= limit || !go.load(SeqCst) || !burn(plan.work, limit, &mut tally.migrations) {
            break;
        }
        let finish = clock::now();
        tally.count(JobTimes { release, finish }, plan.task.deadline);
        start = finish;
    }
    tally.preemptions = involuntary_switches() - switches;
}

/// Does one job's work, unless `limit` comes first.
fn burn(work: Span, limit: Instant, migrations: &mut u64) -> bool {
    let mut cpu = sched_getcpu();
    work == Span::ZERO
        || clock::burn_while(work, |time| {
            let last = std::mem::replace(&mut cpu, sched_getcpu());
            *migrations += u64::from(cpu != last);
            time < limit
        })
}

fn involuntary_switches() -> u64 {
    let usage = getrusage(UsageWho::RUSAGE_THREAD);
    usage.map_or(0, |usage| usage.involuntary_context_switches() as u64)
}

impl Tally {
    fn count(&mut self, job: JobTimes, deadline: Span) {
        let response = job.finish - job.release;
        self.finished += 1;
        self.in_time += u64::from(response <= deadline);
        self.max_response = self.max_response.max(Some(response));
        if self.log.len() < self.log.capacity() {
            self.log.push(job);
        }
    }
}
