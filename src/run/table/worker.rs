//! A thread that runs one task's jobs, and judges them by its own clock.
//!
//! From its first sleep until every thread has finished, it neither allocates nor exits, and makes
//! no system call but to sleep, to wait for or wake another, and to read its own CPU time and count
//! of switches.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use nix::sched::sched_getcpu;
use nix::sys::resource::{UsageWho, getrusage};

use super::plan::Plan;
use super::sync::{PiMutex, Relay};
use crate::clock;
use crate::sys::sched::{Class, THIS_THREAD, set_class};
use crate::tag::Tid;
use crate::time::{Instant, Span};
use crate::workload::Step;

/// What the main thread and the workers tell each other, in this order.
#[derive(Debug, Default)]
pub struct Signals {
    /// The start of the run, and the time at which unfinished jobs are given up.
    pub times: OnceLock<(Instant, Instant)>,
    /// How many workers are about to sleep until their first release.
    pub dozing: AtomicUsize,
    /// Whether every worker was under its scheduler in time. If not, they run no more jobs.
    pub go: AtomicBool,
    /// One for each plan.
    pub relays: Vec<Relay>,
    /// One for each plan, of which [`Plan::mutex`] picks those that are used.
    pub mutexes: Vec<PiMutex>,
    /// Whether any job missed its deadline.
    pub late: AtomicBool,
    pub unfinished: AtomicUsize,
    pub all_finished: OnceLock<()>,
    pub dismissed: OnceLock<()>,
}

impl Signals {
    pub fn new(workers: usize) -> Self {
        Self {
            relays: (0..workers).map(|_| Relay::default()).collect(),
            mutexes: (0..workers).map(|_| PiMutex::default()).collect(),
            unfinished: workers.into(),
            ..Self::default()
        }
    }
}

/// A job that finished.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct JobTimes {
    pub start: Instant,
    pub finish: Instant,
}

#[derive(Debug, Default)]
pub struct Tally {
    pub tid: Tid,
    pub finished: u64,
    pub in_time: u64,
    pub max_response: Option<Span>,
    /// Involuntary context switches.
    pub preemptions: u64,
    /// Voluntary ones.
    pub sleeps: u64,
    pub migrations: u64,
    /// The first jobs, as many as room was reserved for.
    pub log: Vec<JobTimes>,
    /// Why the kernel refused its mutex, after which it ran no more jobs.
    pub failure: Option<std::io::Error>,
}

pub fn work(plan: &Plan, signals: &Signals, tid: &OnceLock<Tid>, mut tally: Tally) -> Tally {
    // SCHED_DEADLINE and SCHED_FIFO threads have no slack, so no other scheduler gets any.
    let _ = nix::sys::prctl::set_timerslack(1);
    tally.tid = *tid.get_or_init(|| nix::unistd::gettid().as_raw());
    let &(origin, limit) = signals.times.wait();
    signals.dozing.fetch_add(1, SeqCst);
    if origin < limit && plan.jobs > 0 {
        Worker { plan, signals, origin, limit, tally: &mut tally }.run_jobs();
    }
    if tally.finished < plan.jobs as u64 {
        signals.relays[plan.index].stop();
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

struct Worker<'a> {
    plan: &'a Plan<'a>,
    signals: &'a Signals,
    origin: Instant,
    limit: Instant,
    tally: &'a mut Tally,
}

impl Worker<'_> {
    fn run_jobs(&mut self) {
        let Self { plan, signals, origin, .. } = *self;
        let mut first_switches = None;
        for number in 0..plan.jobs {
            let (grid, draw) = (origin + plan.grid(number), plan.draw(number));
            let Some(start) = self.await_release(number, grid + draw.offset) else { break };
            first_switches.get_or_insert_with(switches);
            if !signals.go.load(SeqCst) || self.do_job(draw.work).is_none() {
                break;
            }
            let finish = clock::now();
            if plan.leads {
                signals.relays[plan.index].post();
            }
            self.tally.count(JobTimes { start, finish }, finish - grid, plan.task.deadline);
        }
        let last = switches();
        let first = first_switches.unwrap_or(last);
        (self.tally.sleeps, self.tally.preemptions) = (last.0 - first.0, last.1 - first.1);
    }

    /// The time at which the job starts, if it does. A thread that is behind does not sleep.
    fn await_release(&self, number: i64, release: Instant) -> Option<Instant> {
        match self.plan.task.habits.follows {
            Some(leader) if !self.signals.relays[leader].wait(number as u64) => return None,
            None if clock::now() < release => clock::sleep_until(release.min(self.limit)),
            _ => {}
        }
        self.now()
    }

    /// The time, unless the limit has come.
    fn now(&self) -> Option<Instant> {
        Some(clock::now()).filter(|&now| now < self.limit)
    }

    /// `None` if the job was given up.
    fn do_job(&mut self, work: Span) -> Option<()> {
        let Self { plan, signals, .. } = *self;
        let (mut held, mut goal) = (None, None);
        for step in plan.task.habits.steps(work) {
            match step {
                Step::Lock => {
                    let locked = signals.mutexes[plan.mutex].lock(self.tally.tid);
                    held = Some(locked.map_err(|error| self.tally.failure = Some(error)).ok()?);
                }
                Step::Unlock => drop(held.take()),
                Step::Nap(nap) => {
                    std::thread::sleep(nap.min(self.limit - clock::now()).max(Span::ZERO).to_std());
                    self.now()?;
                }
                Step::Work(whole) if whole == work => self.burn(whole)?,
                // What the steps between cost is part of the work, so that they use no headroom.
                Step::Work(part) => {
                    let used = clock::thread_cpu_time();
                    let goal = goal.get_or_insert(used);
                    *goal += part;
                    self.burn(*goal - used)?;
                }
            }
        }
        Some(())
    }

    /// `None` if the limit comes first.
    fn burn(&mut self, work: Span) -> Option<()> {
        let mut cpu = sched_getcpu();
        let done = clock::burn_while(work, |time| {
            let last = std::mem::replace(&mut cpu, sched_getcpu());
            self.tally.migrations += u64::from(cpu != last);
            time < self.limit
        });
        done.then_some(())
    }
}

/// This thread's voluntary and involuntary context switches.
pub fn switches() -> (u64, u64) {
    getrusage(UsageWho::RUSAGE_THREAD).map_or((0, 0), |usage| {
        (usage.voluntary_context_switches() as u64, usage.involuntary_context_switches() as u64)
    })
}

impl Tally {
    fn count(&mut self, job: JobTimes, response: Span, deadline: Span) {
        self.finished += 1;
        self.in_time += u64::from(response <= deadline);
        self.max_response = self.max_response.max(Some(response));
        if self.log.len() < self.log.capacity() {
            self.log.push(job);
        }
    }
}
