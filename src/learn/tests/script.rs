//! The events that threads of known behaviour would cause, each on a CPU of its own.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::admission::Platform;
use crate::cpus::CpuSet;
use crate::learn::event::{Event, Kind, Label, Stop, Timer};
use crate::learn::facts::{Class, Facts};
use crate::learn::history::{Cause, Histories, Seen};
use crate::learn::{Headroom, Lesson};
use crate::policy::Policy;
use crate::tag::Tid;
use crate::time::{Instant, Span};

pub const PROGRAM: &str = "/usr/bin/robot";
/// When a script begins. Times in it are microseconds after this.
const START: Instant = Instant(1_000_000_000);

pub fn at(micros: i64) -> Instant {
    START + Span::micros(micros)
}

pub struct Script {
    pub events: Vec<Event>,
    /// Each thread's label, and when it last slept.
    threads: Vec<(Label, Instant)>,
    random: ChaCha8Rng,
}

impl Script {
    pub fn new(seed: u64) -> Self {
        Self { events: Vec::new(), threads: Vec::new(), random: ChaCha8Rng::seed_from_u64(seed) }
    }

    /// Ids are the indices of a lesson's threads, plus one.
    pub fn thread(&mut self, name: impl AsRef<[u8]>) -> Tid {
        self.threads.push((Label::named(name.as_ref()), START));
        self.threads.len() as Tid
    }

    pub fn between(&mut self, least: i64, most: i64) -> i64 {
        self.random.random_range(least..=most)
    }

    /// The gap between events that come at random.
    pub fn exponential(&mut self, mean: i64) -> i64 {
        (-self.random.random::<f64>().ln() * mean as f64) as i64
    }

    /// The thread is woken at `time`, a few microseconds late, works, and sleeps. A timer that is
    /// overdue does not put it to sleep first, and nothing else wakes a thread that is awake. Returns
    /// when it ends.
    pub fn burst(&mut self, tid: Tid, cause: Cause, time: i64, work: i64) -> i64 {
        let (label, slept) = self.threads[tid as usize - 1];
        let woken = at(time) + Span(self.between(2_000, 6_000));
        let mut add = |time, kind| self.events.push(Event { time, tid, kind });
        if cause == Cause::Timer {
            add(slept, Kind::Arms(Timer { address: 1, expiry: at(time), latest: at(time) }));
        }
        let start = if at(time) > slept { woken + Span::micros(3) } else { slept };
        if start > slept {
            add(woken, Kind::IsWoken(if let Cause::Thread(by) = cause { Some(by) } else { None }));
        }
        add(start, Kind::Runs);
        let end = start + Span::micros(work);
        add(end, Kind::Stops(Stop::Asleep, label));
        self.threads[tid as usize - 1].1 = end;
        (end - START).0 / 1000 + 1
    }

    /// A thread whose timer keeps a grid.
    pub fn periodic(&mut self, name: impl AsRef<[u8]>, period: i64, work: i64, jobs: i64) -> Tid {
        let tid = self.thread(name);
        for job in 1..=jobs {
            self.burst(tid, Cause::Timer, job * period, work);
        }
        tid
    }

    pub fn seen(mut self) -> Seen {
        let mut histories = Histories::default();
        (1..).zip(&self.threads).for_each(|(tid, thread)| histories.watch(tid, thread.0, START));
        self.events.sort_by_key(|event| event.time);
        let end = self.events.last().map_or(START, |event| event.time);
        self.events.into_iter().for_each(|event| histories.record(event));
        let mut threads = histories.finish(end);
        let facts = Facts {
            pid: 1,
            executable: Some(PROGRAM.into()),
            user: Some("root".into()),
            class: Class::Ordinary,
            priority: 0,
            declared: None,
            cpus: CpuSet::first(2),
        };
        threads.iter_mut().for_each(|thread| thread.facts.push((START, facts.clone())));
        let (lost_events, holes, wakers, warnings) = Default::default();
        Seen { threads, during: START..end, lost_events, holes, wakers, warnings }
    }

    pub fn lesson(self) -> Lesson {
        lesson_of(&self.seen())
    }
}

pub fn lesson_of(seen: &Seen) -> Lesson {
    let platform = Platform::new(CpuSet::first(2), Policy::default());
    Lesson::new(seen, Headroom::new(25), platform, None)
}
