//! The process that plays a program. Its threads judge their jobs by their own clocks.

use std::io;
use std::sync::{Barrier, Mutex, OnceLock};
use std::thread;

use anyhow::Result;
use nix::sched::sched_getcpu;
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::signal::{SigEvent, SigHandler, SigevNotify, Signal, signal};
use nix::sys::timer::{Expiration, Timer, TimerSetTimeFlags};
use nix::time::ClockId;
use nix::unistd::gettid;
use scx_llzl::clock::{burn_while, now, sleep_until, thread_cpu_time};
use scx_llzl::misses::Misses;
use scx_llzl::run::table::{PiMutex, Relay, switches};
use scx_llzl::runtime::control::{self, TaggedThread};
use scx_llzl::sys::sched::{Class, THIS_THREAD, set_class};
use scx_llzl::sys::spin;
use scx_llzl::tag::Tid;
use scx_llzl::time::{Instant, Span};
use serde::{Deserialize, Serialize};

use super::script::{Program, Release, Script, Step};

/// Names the variable that makes this process a player.
pub const ASKED: &str = "SCX_LLZL_PLAY";
const STACK_BYTES: usize = 64 << 10;
/// From the barrier to the first release. The scheduler's counts are first read halfway.
const LEAD: Span = Span::millis(40);

/// What one thread saw.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Played {
    pub tid: Tid,
    pub was_refused: bool,
    /// When each job started and finished.
    pub jobs: Vec<(Span, Span)>,
    /// How many events were there already when it came to wait for them.
    pub queued: u64,
    pub sleeps: u64,
    pub preemptions: u64,
    pub migrations: u64,
    /// As `list` has it, less the jobs and misses from before the first release. An event that is served with no
    /// sleep is part of the job before to a scheduler, so those are added.
    pub listed: Option<TaggedThread>,
}

struct Stage {
    barrier: Barrier,
    start: OnceLock<Instant>,
    counters: Vec<Relay>,
    mutexes: Vec<PiMutex>,
    finishes: Relay,
    played: Vec<Mutex<Played>>,
}

/// If this process was started to play a program, does so and exits.
pub fn play_if_asked() {
    if std::env::var_os(ASKED).is_some() {
        let program = serde_json::from_reader(io::stdin().lock()).expect("a program is given");
        play(Box::leak(Box::new(program))).expect("the program can be played");
        std::process::exit(0);
    }
}

fn play(program: &'static Program) -> Result<()> {
    let count = program.threads.len();
    let stage: &Stage = Box::leak(Box::new(Stage {
        barrier: Barrier::new(count + 1),
        start: OnceLock::new(),
        counters: (0..program.counters).map(|_| Relay::default()).collect(),
        mutexes: (0..program.counters).map(|_| PiMutex::default()).collect(),
        finishes: Relay::default(),
        played: (0..count).map(|_| Mutex::default()).collect(),
    }));
    mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE)?;
    for (script, played) in program.threads.iter().zip(&stage.played) {
        let builder = thread::Builder::new().name(script.name.clone()).stack_size(STACK_BYTES);
        builder.spawn(move || stage.act(script, played))?;
    }
    let start = stage.meet();
    sleep_until(start - LEAD / 2);
    let before = control::list().unwrap_or_default();
    let end = program.threads.iter().filter_map(|it| Some(it.jobs.last()?.grid + it.tag.deadline));
    // It would otherwise wake as each thread finishes.
    sleep_until(start + end.max().unwrap_or_default());
    stage.finishes.wait(count as u64 - 1);
    sleep_until(now() + LEAD);
    let after = control::list().unwrap_or_default();
    for played in &stage.played {
        let played = &mut *played.lock().expect("no thread panics");
        let of = |listed: &[TaggedThread]| listed.iter().find(|it| it.tid == played.tid).cloned();
        played.listed = of(&after).zip(of(&before)).map(|(after, before)| TaggedThread {
            jobs: after.jobs - before.jobs + played.queued,
            missed: Misses { sure: after.missed.sure - before.missed.sure, ..after.missed },
            ..after
        });
    }
    Ok(serde_json::to_writer(io::stdout().lock(), &(start, &stage.played)).map(|()| println!())?)
}

impl Stage {
    /// Waits for all the other threads, and gives the start.
    fn meet(&self) -> Instant {
        self.barrier.wait();
        *self.start.get_or_init(|| now() + LEAD)
    }

    fn act(&self, script: &Script, result: &Mutex<Played>) -> ! {
        let mut played = Played { tid: gettid().as_raw(), ..Played::default() };
        played.jobs.reserve(script.jobs.len());
        played.was_refused = set_class(THIS_THREAD, Class::Deadline(script.tag)).is_err();
        let start = self.meet();
        let (mut profiler, mut first) = (None, None);
        for job in &script.jobs {
            match job.release {
                Release::At(time) if now() < start + time => sleep_until(start + time),
                Release::At(_) => {}
                Release::After((counter, post)) if self.counters[counter].has_finished(post) => {
                    played.queued += 1
                }
                Release::After((counter, post)) => _ = self.counters[counter].wait(post),
                Release::Yield => thread::yield_now(),
            }
            let began = now();
            first.get_or_insert_with(switches);
            profiler = profiler.or_else(|| script.signals.map(interrupt_every));
            played.migrations += self.take(&job.steps);
            played.jobs.push((began - start, now() - start));
        }
        drop(profiler);
        let (first, last) = (first.unwrap_or_else(switches), switches());
        (played.sleeps, played.preemptions) = (last.0 - first.0, last.1 - first.1);
        *result.lock().expect("no thread panics") = played;
        self.finishes.post();
        loop {
            thread::park();
        }
    }

    /// Returns how often the job changed CPUs as it worked.
    #[inline(never)]
    fn take(&self, steps: &[Step]) -> u64 {
        let (mut held, mut goal, mut migrations) = (None, thread_cpu_time(), 0);
        for &step in steps {
            match step {
                // What the steps between cost is part of the work.
                Step::Work(work) => {
                    let mut cpu = sched_getcpu();
                    goal += work;
                    burn_while(goal - thread_cpu_time(), |_| {
                        migrations += u64::from(std::mem::replace(&mut cpu, sched_getcpu()) != cpu);
                        true
                    });
                }
                Step::Nap(nap) => thread::sleep(nap.to_std()),
                Step::Lock(mutex) => held = self.mutexes[mutex].lock(gettid().as_raw()).ok(),
                Step::Unlock => drop(held.take()),
                Step::Post(counter) => self.counters[counter].post(),
                Step::Await((counter, post)) => _ = self.counters[counter].wait(post),
                Step::Spin((counter, post)) => {
                    while !self.counters[counter].has_finished(post) {
                        spin::briefly();
                    }
                    goal = thread_cpu_time();
                }
            }
        }
        migrations
    }
}

/// Signals this thread, until the result is dropped.
#[allow(unsafe_code)]
pub fn interrupt_every(interval: Span) -> Timer {
    extern "C" fn sample(_: i32) {}
    // SAFETY: the handler does nothing.
    unsafe { signal(Signal::SIGPROF, SigHandler::Handler(sample)) }.expect("it may be caught");
    let (signal, thread_id) = (Signal::SIGPROF, gettid().as_raw());
    let event = SigEvent::new(SigevNotify::SigevThreadId { signal, thread_id, si_value: 0 });
    let mut timer = Timer::new(ClockId::CLOCK_MONOTONIC, event).expect("there is room for a timer");
    let times = Expiration::Interval(interval.to_std().into());
    timer.set(times, TimerSetTimeFlags::empty()).expect("the interval is valid");
    timer
}
