//! Threads that do a test's work, and judge their deadlines by their own clocks.

use std::fmt;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::{self, JoinHandle};

use nix::sched::sched_getcpu;
use nix::time::ClockId;
use nix::unistd::gettid;
use scx_llzl::clock::{burn_while, now, sleep_until};
use scx_llzl::cpus::CpuSet;
use scx_llzl::runtime::control;
use scx_llzl::sys::sched::{Class, THIS_THREAD, set_class};
use scx_llzl::tag::{Tag, Tid, Wishes};
use scx_llzl::time::{Instant, Span};

use super::{latency, ms, sh, sleep};

/// A thread that sees its clock jump by more was off its CPU. Interrupts and the emulator's turns
/// for other CPUs take less.
const GAP: Span = Span::micros(150);

/// Holds threads back until all of them are set up.
#[derive(Debug, Default)]
pub struct Stage(Arc<OnceLock<Instant>>);

impl Stage {
    /// An untagged thread that calls `body` with the common start, once that has come.
    pub fn thread<T: Send + 'static>(
        &self,
        name: &str,
        body: impl FnOnce(Instant) -> T + Send + 'static,
    ) -> Worker<T> {
        self.thread_after(name, Span::ZERO, body)
    }

    /// As [`Stage::thread`], with a start that is `delay` after the common one.
    pub fn thread_after<T: Send + 'static>(
        &self,
        name: &str,
        delay: Span,
        body: impl FnOnce(Instant) -> T + Send + 'static,
    ) -> Worker<T> {
        let (start, (sender, tid)) = (self.0.clone(), mpsc::channel());
        let handle = thread::Builder::new().name(name.into()).spawn(move || {
            nix::sys::prctl::set_timerslack(1).unwrap();
            sender.send(gettid().as_raw()).unwrap();
            let start = *start.wait() + delay;
            sleep_until(start);
            body(start)
        });
        let tid = tid.recv().unwrap();
        // Once it is asleep, a tag's start-up job is the wake-up in `go`, and no later one.
        let task = procfs::process::Process::myself().unwrap().task_from_tid(tid).unwrap();
        while task.stat().unwrap().state != 'S' {
            sleep(Span::micros(200));
        }
        Worker { tid, handle: handle.unwrap() }
    }

    /// A tagged thread with `count` jobs, the first `delay` after the start. Each stays within its
    /// WCET, which must also cover the thread's waking and sleeping.
    pub fn periodic(&self, name: &str, tag: Tag, delay: Span, count: i64) -> Worker<Vec<Job>> {
        let work = tag.wcet - latency().max(Span::micros(500)).min(tag.wcet / 2);
        let jobs = move |start| {
            (0..count)
                .map(|index| Job::run(start + tag.period * index, tag.deadline, work))
                .collect()
        };
        self.thread_after(name, delay, jobs).tagged(tag)
    }

    /// An untagged thread that spins from the start until it is dropped.
    pub fn hog(&self, name: &str) -> Hog {
        self.hog_after(name, Span::ZERO)
    }

    pub fn hog_after(&self, name: &str, delay: Span) -> Hog {
        self.spinner(name, delay, Span::LONGEST)
    }

    fn spinner(&self, name: &str, delay: Span, length: Span) -> Hog {
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let spin = move |start| {
            burn_while(length, |time| time < start + length && !stopped.load(Ordering::Relaxed))
        };
        Hog { tid: self.thread_after(name, delay, spin).tid, stop }
    }

    /// Fills two CPUs for `length`, or until dropped, with jobs of great laxity. Another job then
    /// runs only when it may wait no longer, so its timing shows what its deadline is taken to be.
    pub fn lax_jobs(&self, delay: Span, length: Span) -> [Hog; 2] {
        ["lax0", "lax1"].map(|name| self.spinner(name, delay, length).tagged(lax(length)))
    }

    /// Lets the threads go, and returns their common start.
    pub fn go(&self) -> Instant {
        *self.0.get_or_init(|| now() + ms(20))
    }
}

/// The tag of one job that runs for `length` and has great laxity.
pub fn lax(length: Span) -> Tag {
    Tag { wcet: length * 2, deadline: length * 20, period: length * 20 }
}

#[derive(Debug)]
pub struct Worker<T> {
    pub tid: Tid,
    handle: JoinHandle<T>,
}

impl<T> Worker<T> {
    #[track_caller]
    pub fn tagged(self, tag: Tag) -> Self {
        self.wishing(tag, Wishes::default())
    }

    #[track_caller]
    pub fn wishing(self, tag: Tag, wishes: Wishes) -> Self {
        control::tag_with(&[self.tid], tag, &wishes).unwrap();
        self
    }

    pub fn on(self, cpus: &str) -> Self {
        pin(self.tid, cpus);
        self
    }

    pub fn in_class(self, class: Class) -> Self {
        set_class(self.tid, class).unwrap();
        self
    }

    #[track_caller]
    pub fn join(self) -> T {
        self.handle.join().expect("the thread ends without a panic")
    }
}

#[derive(Debug)]
pub struct Hog {
    pub tid: Tid,
    stop: Arc<AtomicBool>,
}

impl Hog {
    #[track_caller]
    pub fn tagged(self, tag: Tag) -> Self {
        control::tag(&[self.tid], tag).unwrap();
        self
    }

    pub fn on(self, cpus: &str) -> Self {
        pin(self.tid, cpus);
        self
    }

    pub fn nice(self, level: i32) -> Self {
        sh(&format!("renice -n {level} -p {}", self.tid)).success();
        self
    }

    pub fn idle(self) -> Self {
        sh(&format!("chrt --idle -p 0 {}", self.tid)).success();
        self
    }

    pub fn cpu_time(&self) -> Span {
        thread_time(self.tid)
    }
}

/// The CPU time of a thread of this process, or of all of another process.
pub fn thread_time(tid: Tid) -> Span {
    // The kernel's encodings of the scheduler's clocks.
    let clock = |kind| ClockId::from_raw(!tid << 3 | kind).now();
    let time = clock(6).or_else(|_| clock(2)).unwrap();
    Span::secs(time.tv_sec()) + Span(time.tv_nsec())
}

impl Drop for Hog {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}

/// The CPU time that each hog has in the `length` after `from`.
pub fn cpu_times<const N: usize>(hogs: [&Hog; N], from: Instant, length: Span) -> [Span; N] {
    let _above = AboveJobs::enter();
    let [before, after] = [from, from + length].map(|time| {
        sleep_until(time);
        hogs.map(Hog::cpu_time)
    });
    std::array::from_fn(|index| after[index] - before[index])
}

/// Keeps this thread SCHED_FIFO until it is dropped, so that it acts on time whatever else runs.
pub struct AboveJobs(());

impl AboveJobs {
    pub fn enter() -> Self {
        set_class(THIS_THREAD, Class::Fifo(1)).unwrap();
        Self(())
    }
}

impl Drop for AboveJobs {
    fn drop(&mut self) {
        set_class(THIS_THREAD, Class::Ordinary).unwrap();
    }
}

/// A job as its thread saw it.
#[derive(Clone)]
pub struct Job {
    pub release: Instant,
    pub deadline: Instant,
    /// When it had a CPU. Never empty.
    pub turns: Vec<Range<Instant>>,
    pub cpus: CpuSet,
}

impl Job {
    /// Sleeps until `release`, unless that has passed, and burns `work`.
    pub fn run(release: Instant, deadline: Span, work: Span) -> Self {
        let (mut turns, mut cpus) = (Vec::with_capacity(8), CpuSet::EMPTY);
        if now() < release {
            sleep_until(release);
        }
        let began = now();
        let mut turn = began..began;
        burn_while(work, |time| {
            if time - turn.end > GAP {
                turns.push(std::mem::replace(&mut turn, time..time));
            }
            turn.end = time;
            cpus.insert(this_cpu());
            true
        });
        turns.push(turn.start..now());
        Self { release, deadline: release + deadline, turns, cpus }
    }

    pub fn start(&self) -> Instant {
        self.turns[0].start
    }

    pub fn finish(&self) -> Instant {
        self.turns[self.turns.len() - 1].end
    }

    /// From its release to its start.
    pub fn wait(&self) -> Span {
        self.start() - self.release
    }
}

impl fmt::Debug for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let since = |time: Instant| time - self.release;
        let (release, deadline) = (self.release.0, since(self.deadline));
        write!(f, "released at {release}, due in {deadline}, ran on CPUs {}:", self.cpus)?;
        self.turns
            .iter()
            .try_for_each(|turn| write!(f, " {}..{}", since(turn.start), since(turn.end)))
    }
}

#[track_caller]
pub fn assert_no_miss(jobs: &[Job]) {
    assert!(!jobs.is_empty(), "no job ran");
    let missed: Vec<_> = jobs.iter().filter(|job| job.finish() > job.deadline).collect();
    let first = &missed[..missed.len().min(4)];
    assert!(missed.is_empty(), "{} of {} jobs missed, first {first:#?}", missed.len(), jobs.len());
}

/// Sets a thread's affinity, from a list such as `0-3,8`.
pub fn pin(tid: Tid, cpus: &str) {
    scx_llzl::run::table::pin(tid, cpus.parse().unwrap()).unwrap();
}

pub fn this_cpu() -> usize {
    sched_getcpu().unwrap()
}

/// Changes the user of this thread alone. The C library's call would change every thread's.
#[allow(unsafe_code)]
pub fn become_user(uid: u32) {
    // SAFETY: the call takes no pointer.
    assert_eq!(unsafe { libc::syscall(libc::SYS_setuid, uid) }, 0);
}
