//! Starting the workers, putting them under their scheduler, and waiting for them.
//!
//! A thread is enrolled while it sleeps until its first release. Starting up therefore opens no
//! period and uses no budget under any scheduler, and its first wake-up is its first job.

use std::collections::HashMap;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, Scope, ScopedJoinHandle};

use anyhow::{Context, Result, bail};
use nix::sys::mman::{MlockAllFlags, mlockall, munlockall};
use procfs::process::Process;

use super::plan::{self, Plan};
use super::terms::{self, Terms};
use super::worker::{self, Signals, Tally};
use crate::clock;
use crate::cpus::CpuSet;
use crate::runtime::control::{self, TaggedThread};
use crate::sys::sched::{Class, set_affinity};
use crate::tag::Tid;
use crate::time::{Instant, Span};

const STACK_BYTES: usize = 64 << 10;
/// The machine is left alone for at least this long before the first release.
const QUIET: Span = Span::millis(10);
/// A first guess at the time that it takes to enrol one thread, enough for an emulated machine.
const ENROLMENT: Span = Span::millis(2);
const ATTEMPTS: usize = 6;
const LONGEST_WAIT: Span = Span::secs(1);
/// Waking to exit opens one more period under SCHED_DEADLINE, whose share is soon freed.
const LINGERING: Span = Span::millis(30);

pub struct Crew<'a> {
    pub plans: &'a [Plan<'a>],
    pub terms: &'a [Terms],
}

/// What the workers found. The lists have an entry for each plan.
#[derive(Debug, Default)]
pub struct Shift {
    pub start: Instant,
    pub tallies: Vec<Tally>,
    /// Why the scheduler refused the thread, if it did.
    pub refusals: Vec<Option<String>>,
    /// What our scheduler listed after the last job, if the threads were tagged.
    pub listed: HashMap<Tid, TaggedThread>,
    pub memory_locked: bool,
    /// How long it took to enrol every thread.
    enrolment: Span,
    in_time: bool,
}

impl Shift {
    pub fn since_start(&self, time: Instant) -> Instant {
        Instant::ZERO + (time - self.start)
    }
}

impl Crew<'_> {
    /// The start has to be fixed before the threads sleep. If enrolling them takes longer than
    /// that allows, the attempt is called off and made again with more time.
    pub fn run(&self, observe: &mut dyn FnMut(Instant)) -> Result<Shift> {
        let mut allowed = QUIET + ENROLMENT * self.plans.len() as i64;
        for _ in 0..ATTEMPTS {
            let shift = self.attempt(allowed, observe)?;
            if shift.in_time {
                return Ok(shift);
            }
            allowed = shift.enrolment * 2;
        }
        bail!("the machine is too busy to start the threads together; run again when it is quieter")
    }

    fn attempt(&self, allowed: Span, observe: &mut dyn FnMut(Instant)) -> Result<Shift> {
        let signals = Signals::new(self.plans.len());
        let tids = vec![OnceLock::new(); self.plans.len()];
        let shift = thread::scope(|scope| {
            let _dismissal = Dismissal(&signals);
            let spawn = |(plan, tid)| self.spawn(scope, plan, &signals, tid);
            let workers: Vec<_> = self.plans.iter().zip(&tids).map(spawn).collect::<Result<_>>()?;
            let tids: Vec<Tid> = tids.iter().map(|tid| *tid.wait()).collect();
            let mut shift = self.enrol(&tids, &signals, allowed)?;
            if shift.in_time {
                observe(shift.start);
            }
            if !workers.is_empty() {
                signals.all_finished.wait();
            }
            if shift.in_time {
                clock::sleep_until(self.shares_end(shift.start, signals.late.load(SeqCst)));
                shift.listed = self.list(&tids, &signals);
            }
            terms::dismiss(self.terms, &tids, &shift.refusals);
            signals.dismissed.get_or_init(|| ());
            for worker in workers {
                let mut tally = worker.join().ok().context("a thread of the run panicked")?;
                tally.failure.take().map_or(Ok(()), Err).context(
                    "the kernel refused a priority-inheritance mutex; it needs CONFIG_FUTEX_PI",
                )?;
                shift.tallies.push(tally);
            }
            Ok(shift)
        });
        let _ = munlockall();
        clock::sleep_until(clock::now() + LINGERING);
        shift
    }

    fn spawn<'scope>(
        &self,
        scope: &'scope Scope<'scope, '_>,
        plan: &'scope Plan,
        signals: &'scope Signals,
        tid: &'scope OnceLock<Tid>,
    ) -> Result<ScopedJoinHandle<'scope, Tally>> {
        let tally = Tally { log: Vec::with_capacity(plan.logged), ..Tally::default() };
        let name = &plan.task.name;
        thread::Builder::new()
            .name(name.replace('\0', " "))
            .stack_size(STACK_BYTES)
            .spawn_scoped(scope, move || worker::work(plan, signals, tid, tally))
            .with_context(|| format!("cannot start a thread for task '{name}'; raise `ulimit -u`"))
    }

    fn enrol(&self, tids: &[Tid], signals: &Signals, allowed: Span) -> Result<Shift> {
        for ((plan, terms), &tid) in self.plans.iter().zip(self.terms).zip(tids) {
            terms.prepare(tid);
            plan.task.cpus.map_or(Ok(()), |cpus| pin(tid, cpus))?;
        }
        let memory_locked = mlockall(MlockAllFlags::MCL_CURRENT).is_ok();
        let begun = clock::now();
        let start = begun + allowed + QUIET;
        signals.times.get_or_init(|| (start, start + plan::limit(self.plans)));
        await_sleep(tids, signals, start)?;
        let refusals = terms::enrol(self.terms, tids)?;
        signals.go.store(true, SeqCst);
        let enrolment = clock::now() - begun;
        let in_time = enrolment <= allowed;
        signals.go.store(in_time, SeqCst);
        Ok(Shift { start, refusals, memory_locked, enrolment, in_time, ..Shift::default() })
    }

    /// SCHED_DEADLINE keeps a thread's share until about its last deadline, even if it exits, and
    /// would refuse threads of the next run. A late thread's deadline has moved on, and so has that
    /// of one that was woken after its release.
    fn shares_end(&self, start: Instant, late: bool) -> Instant {
        let now = clock::now();
        let end = |(plan, terms): (&Plan, &Terms)| match terms {
            Terms::Kernel(Class::Deadline(tag)) if late || plan.wakes_midway() => {
                now + tag.deadline
            }
            Terms::Kernel(Class::Deadline(tag)) if plan.jobs > 0 => {
                start + plan.release(plan.jobs - 1) + tag.deadline
            }
            _ => now,
        };
        self.plans.iter().zip(self.terms).map(end).fold(now, Instant::max).min(now + LONGEST_WAIT)
    }

    /// A job ends when its thread sleeps. If our scheduler has gone, its stage will say why.
    fn list(&self, tids: &[Tid], signals: &Signals) -> HashMap<Tid, TaggedThread> {
        if !matches!(self.terms, [Terms::Tagged(..), ..]) {
            return HashMap::new();
        }
        let _ = await_sleep(tids, signals, clock::now() + LONGEST_WAIT);
        control::list().into_iter().flatten().map(|thread| (thread.tid, thread)).collect()
    }
}

/// Lets the workers go when an error cuts an attempt short.
struct Dismissal<'a>(&'a Signals);

impl Drop for Dismissal<'_> {
    fn drop(&mut self) {
        self.0.times.get_or_init(Default::default);
        self.0.dismissed.get_or_init(|| ());
    }
}

/// Keeps a thread to `cpus`.
pub fn pin(tid: Tid, cpus: CpuSet) -> Result<()> {
    set_affinity(tid, cpus).with_context(|| format!("cannot keep a thread to CPUs {cpus}"))
}

/// Waits until every worker has been told the start and is asleep, or until `end`.
fn await_sleep(tids: &[Tid], signals: &Signals, end: Instant) -> Result<()> {
    let process = Process::myself().context("cannot read /proc")?;
    for &tid in tids {
        let task = process.task_from_tid(tid)?;
        while clock::now() < end
            && (signals.dozing.load(SeqCst) < tids.len() || task.stat()?.state != 'S')
        {
            clock::sleep_until(clock::now() + Span::millis(1));
        }
    }
    Ok(())
}
