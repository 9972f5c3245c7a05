//! A soak for races: tags, affinities and classes change under threads that sleep, yield, spin and
//! share mutexes. It needs CPUs that run at once, and judges no deadline.
//!
//! A change requeues its thread, and so would free one that an earlier change had stranded. Each
//! thread therefore has one meddler, which makes no further change until it has seen the thread run.

use std::fs;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, Thread};

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::{Pid, gettid};
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng as Rng;
use scx_llzl::clock::{now, sleep_until};
use scx_llzl::run::table::available_cpus;
use scx_llzl::runtime::control::{self, Error, RefusalKind};
use scx_llzl::sys::sched::{Class, THIS_THREAD, set_class};
use scx_llzl::sys::sched_attr::SchedAttr;
use scx_llzl::tag::{Tag, Tid};
use scx_llzl::time::Span;

use super::health::{Health, Watch};

const HABITS: [Habit; 5] = [Habit::Sleep, Habit::Yield, Habit::Spin, Habit::Lock, Habit::Lock];
const MEDDLERS_A_CPU: usize = 3;
/// Then the thread exits, with whatever tag and class it has, and another takes its place.
const CHANGES_A_LIFE: usize = 40;
const NAP: Span = Span::millis(100);
/// A thread that has not run after this many naps is stranded. That is far longer than any turn, and
/// short of the watchdog. Counting naps leaves out the time for which a busy host stops the guest.
const PATIENCE: u32 = 100;
const DEADLINE_PATIENCE: u32 = 10;

#[derive(Debug)]
pub struct Findings {
    pub changes: u64,
    /// From a change until its thread had run again.
    pub longest_wait: Span,
    pub health: Health,
}

/// What a thread does after most of its bursts of work.
#[derive(Debug, Clone, Copy)]
enum Habit {
    Sleep,
    Yield,
    Spin,
    Lock,
}

#[derive(Debug, Clone, Copy)]
enum Change {
    Tag(Tag),
    Untag,
    /// To one CPU, or to all.
    Pin(Option<usize>),
    Class(Class),
    Nice(i32),
}

/// What all the threads share.
#[derive(Default)]
struct Common {
    cpus: Vec<usize>,
    mutexes: [Mutex<()>; 2],
    changes: AtomicU64,
    longest_wait_ns: AtomicU64,
    stop: AtomicBool,
}

/// What a thread shares with its meddler.
struct Pulse {
    meddler: Thread,
    /// The bursts of work that the meddler still waits for.
    owed: AtomicU64,
    stop: AtomicBool,
}

/// Goes on until `is_enough` holds of the number of changes made.
pub fn run(seed: u64, is_enough: impl Fn(u64) -> bool) -> Result<Findings> {
    let mut watch = Watch::start()?;
    let common = Arc::new(Common { cpus: available_cpus()?.iter().collect(), ..Common::default() });
    let mut seeds = Rng::seed_from_u64(seed);
    let start = |_| {
        let (common, rng) = (common.clone(), Rng::from_rng(&mut seeds));
        thread::spawn(move || {
            meddle(&common, rng).inspect_err(|_| common.stop.store(true, Relaxed))
        })
    };
    let meddlers: Vec<_> = (0..MEDDLERS_A_CPU * common.cpus.len()).map(start).collect();
    while !is_enough(common.changes.load(Relaxed)) && !common.stop.load(Relaxed) {
        sleep_until(now() + Span::millis(250));
        watch.sample()?;
    }
    common.stop.store(true, Relaxed);
    for meddler in meddlers {
        meddler.join().ok().context("a meddler panicked")??;
    }
    let longest_wait = Span(common.longest_wait_ns.load(Relaxed).cast_signed());
    Ok(Findings { changes: common.changes.load(Relaxed), longest_wait, health: watch.finish()? })
}

/// A meddler outranks the threads that it changes, so that it acts in the midst of their turns.
fn meddle(common: &Arc<Common>, mut rng: Rng) -> Result<()> {
    set_class(THIS_THREAD, Class::Fifo(2))?;
    while !common.stop.load(Relaxed) {
        let (habit, mut history) = (HABITS[rng.random_range(..HABITS.len())], Vec::new());
        meddle_with_one(habit, common, &mut rng, &mut history).with_context(|| {
            let last = &history[history.len().saturating_sub(4)..];
            format!("a thread whose habit is {habit:?}, after the changes {last:?}")
        })?;
    }
    Ok(())
}

fn meddle_with_one(
    habit: Habit,
    common: &Arc<Common>,
    rng: &mut Rng,
    history: &mut Vec<Change>,
) -> Result<()> {
    let pulse = Arc::new(Pulse { meddler: thread::current(), owed: 0.into(), stop: false.into() });
    let (sender, tid) = mpsc::channel();
    let own = (common.clone(), pulse.clone(), Rng::from_rng(rng));
    let thread = thread::Builder::new().name(format!("{habit:?}")).spawn(move || {
        set_class(THIS_THREAD, Class::Ordinary)?;
        sender.send(gettid().as_raw())?;
        live(habit, &own.0, &own.1, own.2)
    })?;
    let tid = tid.recv()?;
    while history.len() < CHANGES_A_LIFE && !common.stop.load(Relaxed) && !thread.is_finished() {
        let change = Change::draw(rng, common);
        history.push(change);
        common.changes.fetch_add(change.apply(tid, common)?.into(), Relaxed);
        // The first burst may belong to a turn that began before the change.
        let start = now();
        pulse.owed.store(2, Relaxed);
        wait_for(tid, || pulse.owed.load(Relaxed) == 0 || thread.is_finished())?;
        common.longest_wait_ns.fetch_max((now() - start).0.cast_unsigned(), Relaxed);
    }
    pulse.stop.store(true, Relaxed);
    wait_for(tid, || thread.is_finished())?;
    thread.join().ok().context("it panicked")?
}

fn wait_for(tid: Tid, has_run: impl Fn() -> bool) -> Result<()> {
    let start = now();
    let after_a_nap = |naps| {
        thread::park_timeout(NAP.to_std());
        // The kernel itself, with no sched_ext scheduler, can leave a thread throttled for good if it
        // returns to SCHED_DEADLINE soon after an overrun. It could then not even be killed.
        if naps % DEADLINE_PATIENCE == DEADLINE_PATIENCE - 1
            && SchedAttr::of(tid).is_ok_and(|attr| attr.policy == libc::SCHED_DEADLINE)
        {
            let _ = set_class(tid, Class::Ordinary);
        }
        has_run()
    };
    let stalled = || format!("thread {tid} has not run for {}: {}", now() - start, describe(tid));
    ensure!((0..PATIENCE).any(after_a_nap), stalled());
    Ok(())
}

/// What the kernel and the scheduler say of a thread.
fn describe(tid: Tid) -> String {
    let read = |file| fs::read_to_string(format!("/proc/{tid}/{file}")).unwrap_or_default();
    format!("{}{}{:?}", read("stat"), read("stack"), control::get(tid))
}

fn live(habit: Habit, common: &Common, pulse: &Pulse, mut rng: Rng) -> Result<()> {
    let up_to = |rng: &mut Rng, micros| now() + Span::micros(rng.random_range(0..micros));
    let spin_until = |end| while now() < end {};
    while !pulse.stop.load(Relaxed) {
        spin_until(up_to(&mut rng, 40));
        if pulse.owed.fetch_update(Relaxed, Relaxed, |owed| owed.checked_sub(1)) == Ok(1) {
            pulse.meddler.unpark();
        }
        match habit {
            // Its own change may come at the same moment as its meddler's.
            _ if rng.random_ratio(1, 100) => {
                Change::draw_pin(&mut rng, common).apply(THIS_THREAD, common)?;
            }
            // In a class above ours, one that never slept would starve the agent.
            _ if rng.random_ratio(1, 200) => sleep_until(up_to(&mut rng, 5000)),
            Habit::Sleep => sleep_until(up_to(&mut rng, 3000)),
            Habit::Yield => thread::yield_now(),
            Habit::Spin => {}
            Habit::Lock => {
                let held = common.mutexes.choose(&mut rng).map(Mutex::lock);
                spin_until(up_to(&mut rng, 1000));
                drop(held);
                sleep_until(up_to(&mut rng, 2000));
            }
        }
    }
    Ok(())
}

impl Change {
    fn draw(rng: &mut Rng, common: &Common) -> Self {
        let period = Span::micros(500 << rng.random_range(0..6));
        let tag = Tag { wcet: period * 2 / rng.random_range(3..10), deadline: period, period };
        match rng.random_range(0..20) {
            0..6 => Self::Tag(tag),
            6..11 => Self::Untag,
            11..15 => Self::draw_pin(rng, common),
            15 => Self::Class(Class::Fifo(1)),
            16 => Self::Class(Class::Deadline(tag)),
            17 => Self::Nice(rng.random_range(-5..=5)),
            _ => Self::Class(Class::Ordinary),
        }
    }

    fn draw_pin(rng: &mut Rng, common: &Common) -> Self {
        Self::Pin(common.cpus.iter().copied().choose(rng).filter(|_| rng.random()))
    }

    /// False if the thread's class or affinity rules it out, or there is no tag to remove.
    fn apply(self, tid: Tid, common: &Common) -> Result<bool> {
        let policy = SchedAttr::of(tid)?.policy;
        let unless = |answer, excused: Option<RefusalKind>| match answer {
            Err(Error::Refused(refusal)) if Some(refusal.kind) == excused => Ok(false),
            answer => answer.map(|()| true).map_err(anyhow::Error::from),
        };
        let answer = match self {
            Self::Tag(tag) => {
                let excused = (policy != libc::SCHED_OTHER).then_some(RefusalKind::Invalid);
                return unless(control::tag(&[tid], tag).map(drop), excused);
            }
            Self::Untag => return unless(control::untag(&[tid]), Some(RefusalKind::NotTagged)),
            Self::Pin(only) => {
                let mut mask = CpuSet::new();
                let mut cpus =
                    common.cpus.iter().filter(|&&cpu| only.is_none_or(|only| only == cpu));
                cpus.try_for_each(|&cpu| mask.set(cpu))?;
                sched_setaffinity(Pid::from_raw(tid), &mask)
            }
            Self::Class(class) => {
                set_class(tid, class).map_err(|error| Errno::try_from(error).unwrap_or(Errno::EIO))
            }
            Self::Nice(nice) => SchedAttr { nice, ..SchedAttr::default() }.apply_to(tid),
        };
        // SCHED_DEADLINE takes no pinned thread, and only so much load.
        let may_refuse = matches!(self, Self::Pin(Some(_)) | Self::Class(Class::Deadline(_)));
        match answer {
            Err(Errno::EBUSY | Errno::EPERM) if may_refuse => Ok(false),
            answer => Ok(answer.map(|()| true)?),
        }
    }
}
