//! From events to each thread's bursts. A burst lasts from a wake-up to the next sleep.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use super::event::{Event, Kind, Label, Stop, Timer};
use super::facts::Facts;
use crate::tag::Tid;
use crate::time::{Instant, Span};

/// An interrupt that wakes a thread later than this after its timer was due is taken for another.
const TIMER_LATENCY: Span = Span::millis(1);
/// Unless the thread slept this soon after setting it. On PREEMPT_RT any SCHED_FIFO thread can hold it up.
const SLEEPS_ON_TIMER: Span = Span::micros(50);
/// How many of a thread's timers are remembered.
const TIMERS: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Burst {
    /// The expiry of the timer that woke the thread, as the scheduler dates a job, or else the
    /// wake-up. Each is later than the last.
    pub release: Instant,
    pub cause: Cause,
    /// How long the thread had slept.
    pub sleep: Span,
    /// Time on a CPU, interrupts included.
    pub work: Span,
    /// When it last had a CPU.
    pub end: Instant,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Cause {
    /// The thread was new, or already awake when the watch began.
    Start,
    Timer,
    Interrupt,
    /// It had its CPU back after `sched_yield`, which is how a deadline thread ends a job.
    Yield,
    Thread(Tid),
}

#[derive(Debug, Clone, Default)]
pub struct History {
    pub tid: Tid,
    pub label: Label,
    pub bursts: Vec<Burst>,
    /// What /proc said, and when, each time that it had changed.
    pub facts: Vec<(Instant, Facts)>,
    pub since: Instant,
    /// When it exited or left the target.
    pub gone: Option<Instant>,
    /// Whether `label` has changed since `facts` were last read.
    pub has_changed: bool,
    running_since: Option<Instant>,
    /// When it last came to wait for a CPU, if it still does.
    ready_since: Option<Instant>,
    timers: Vec<Timer>,
    /// When it set the last of those.
    armed: Instant,
    yielding: Yielding,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Yielding {
    #[default]
    No,
    Asked,
    Away,
}

/// All that a watch saw.
#[derive(Debug)]
pub struct Seen {
    pub threads: Vec<History>,
    pub during: Range<Instant>,
    pub lost_events: u64,
    /// When they were lost.
    pub holes: Vec<Range<Instant>>,
    /// The names of other threads that woke ours.
    pub wakers: BTreeMap<Tid, String>,
    pub warnings: Vec<String>,
}

impl Seen {
    /// When a thread was last seen.
    pub fn end_of(&self, thread: &History) -> Instant {
        thread.gone.unwrap_or(self.during.end)
    }
}

/// The histories of the watched threads and of all that they start.
#[derive(Debug, Default)]
pub struct Histories {
    all: Vec<History>,
    /// Indices into `all`. A thread that reuses an id has a history of its own.
    living: HashMap<Tid, usize>,
}

impl Histories {
    /// Takes the thread's events from `since` on.
    pub fn watch(&mut self, tid: Tid, label: Label, since: Instant) {
        self.living.entry(tid).or_insert_with(|| {
            let new = History { tid, label, since, has_changed: true, ..History::default() };
            self.all.push(new);
            self.all.len() - 1
        });
    }

    pub fn forget(&mut self, tid: Tid, time: Instant) {
        if let Some(index) = self.living.remove(&tid) {
            self.all[index].gone = Some(time);
        }
    }

    pub fn is_watched(&self, tid: Tid) -> bool {
        self.living.contains_key(&tid)
    }

    pub fn living(&mut self) -> impl Iterator<Item = &mut History> {
        self.all.iter_mut().filter(|history| history.gone.is_none())
    }

    /// How many threads there have been, and how many bursts.
    pub fn size(&self) -> (usize, usize) {
        (self.all.len(), self.all.iter().map(|history| history.bursts.len()).sum())
    }

    pub fn record(&mut self, Event { time, tid, kind }: Event) {
        let Some(&index) = self.living.get(&tid) else { return };
        let history = &mut self.all[index];
        if time < history.since {
            return;
        }
        history.record(time, kind);
        let label = history.label;
        match kind {
            Kind::Starts(child) => self.watch(child, label, time),
            Kind::Stops(Stop::Dead, _) => self.forget(tid, time),
            _ => {}
        }
    }

    /// In the order in which the threads were found.
    pub fn finish(mut self, end: Instant) -> Vec<History> {
        self.living().for_each(|history| history.charge(end));
        self.all
    }
}

impl History {
    /// What was true at `time`, as far as we know.
    pub fn facts_at(&self, time: Instant) -> Option<&Facts> {
        let latest = self.facts.iter().rfind(|(read, _)| *read <= time);
        latest.or(self.facts.first()).map(|(_, facts)| facts)
    }

    /// Events may be missing, so none is out of place in any state.
    fn record(&mut self, time: Instant, kind: Kind) {
        match kind {
            Kind::IsWoken(_) if self.running_since.is_none() => self.ready_since = Some(time),
            Kind::IsWoken(_) => {}
            Kind::Runs => self.ready_since = None,
            // It acts, so it has a CPU. If the switch to it went unrecorded, the wait counts as work.
            _ => self.running_since = self.running_since.or(self.ready_since.take()),
        }
        self.charge(time);
        match kind {
            Kind::IsWoken(Some(waker)) => self.begin(time, Cause::Thread(waker)),
            Kind::IsWoken(None) => match self.expired_timer(time) {
                // It was overdue when it was set, and has had its burst.
                Some(timer) if self.bursts.last().is_some_and(|it| it.release >= timer.expiry) => {}
                Some(timer) => self.begin(timer.expiry, Cause::Timer),
                None => self.begin(time, Cause::Interrupt),
            },
            Kind::Runs => {
                if self.bursts.is_empty() {
                    self.begin(time, Cause::Start);
                } else if self.yielding == Yielding::Away {
                    self.begin(time, Cause::Yield);
                }
                (self.running_since, self.yielding) = (Some(time), Yielding::No);
            }
            Kind::Stops(stop, label) => {
                if let Some(timer) = self.timers.last_mut()
                    && stop == Stop::Asleep
                    && time - self.armed <= SLEEPS_ON_TIMER
                {
                    timer.latest = Instant::NEVER;
                }
                self.has_changed |= self.label != label;
                (self.label, self.running_since) = (label, None);
                self.ready_since = (stop == Stop::Runnable).then_some(time);
                if self.yielding == Yielding::Asked {
                    self.yielding = Yielding::Away;
                }
            }
            Kind::Arms(timer) => self.arm(time, timer),
            Kind::Cancels(address) => self.timers.retain(|timer| timer.address != address),
            Kind::EntersYield => self.yielding = Yielding::Asked,
            Kind::LeavesYield => self.yielding = Yielding::No,
            Kind::Starts(_) => {}
        }
    }

    fn charge(&mut self, time: Instant) {
        if let (Some(since), Some(burst)) = (&mut self.running_since, self.bursts.last_mut())
            && time > *since
        {
            burst.work += time - *since;
            (burst.end, *since) = (time, time);
        }
    }

    fn begin(&mut self, time: Instant, cause: Cause) {
        let last = self.bursts.last();
        let release = last.map_or(time, |last| time.max(last.release + Span(1)));
        let sleep = last.map_or(Span::ZERO, |last| (release - last.end).max(Span::ZERO));
        self.bursts.push(Burst { release, cause, sleep, work: Span::ZERO, end: release });
    }

    /// A thread that is behind asks to sleep until a time that has passed, and may never leave its CPU.
    fn arm(&mut self, time: Instant, timer: Timer) {
        if timer.expiry <= time {
            self.begin(timer.expiry, Cause::Timer);
        }
        self.timers.retain(|other| other.address != timer.address);
        if self.timers.len() == TIMERS {
            self.timers.remove(0);
        }
        self.armed = time;
        self.timers.push(Timer { latest: timer.latest.max(time), ..timer });
    }

    /// The timer that explains a wake-up at `time`. All that have expired are forgotten.
    fn expired_timer(&mut self, time: Instant) -> Option<Timer> {
        let expired = self.timers.extract_if(.., |timer| timer.expiry <= time);
        expired.filter(|it| time - it.latest <= TIMER_LATENCY).max_by_key(|timer| timer.expiry)
    }
}
