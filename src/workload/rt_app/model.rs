//! What an rt-app file describes, with every default filled in.

use crate::cpus::CpuSet;
use crate::tag::Tag;
use crate::time::Span;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct File {
    /// `None` for no end.
    pub(crate) duration: Option<Span>,
    /// Nanoseconds for one turn of rt-app's work loop; `None` if that is to be measured.
    pub(crate) calibration: Option<i64>,
    pub(crate) lock_pages: bool,
    pub(crate) pi_enabled: bool,
    pub(crate) io_device: Option<String>,
    pub(crate) mem_buffer_size: Option<i64>,
    pub(crate) tasks: Vec<Program>,
}

/// An entry of `tasks`: what each of its threads does.
#[derive(Debug, Clone, PartialEq)]
pub struct Program {
    pub name: String,
    pub line: usize,
    pub instances: usize,
    pub delay: Span,
    /// Times through all the phases; `None` for ever.
    pub loops: Option<i64>,
    /// Never empty.
    pub phases: Vec<Phase>,
    /// The settings that it uses which tune a thread and came after rt-app 1.0.
    pub newer_settings: Vec<&'static str>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Phase {
    /// Passes before the next phase; `None` for ever.
    pub loops: Option<i64>,
    /// The phase's own, or else those that it inherits.
    pub class: Class,
    pub cpus: Option<CpuSet>,
    /// Never empty.
    pub events: Vec<Event>,
}

/// A scheduling policy with its nice value, priority or reservation.
#[derive(Debug, Clone, Copy, PartialEq, strum::IntoStaticStr)]
#[strum(prefix = "SCHED_", serialize_all = "UPPERCASE")]
pub enum Class {
    Other(i64),
    Batch(i64),
    Idle,
    Fifo(i64),
    #[strum(serialize = "RR")]
    RoundRobin(i64),
    /// The tag is not checked, so that `admit` can say what is wrong with it.
    Deadline(Tag),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Event {
    /// `run`, `runtime` or `sleep`.
    Timed(&'static str, Span),
    Timer(Timer),
    Yield,
    /// `mem` or `iorun`, with a count of bytes.
    Bytes(&'static str, i64),
    MemRun,
    /// `wait` or `sync`, with the names of a condition and a mutex.
    Condition(&'static str, String, String),
    /// Any other, with the name of the lock, barrier, semaphore or task that it acts on.
    Named(&'static str, String),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Timer {
    pub name: String,
    pub period: Span,
    /// Whether it keeps to its grid after a late pass.
    pub absolute: bool,
}

impl Timer {
    /// Whether each thread has its own timer of this name.
    pub fn is_unique(&self) -> bool {
        self.name.starts_with("unique")
    }
}

impl Class {
    pub fn name(self) -> &'static str {
        self.into()
    }

    pub fn tag(self) -> Option<Tag> {
        match self {
            Self::Deadline(tag) => Some(tag),
            _ => None,
        }
    }
}

impl Event {
    /// The word with which the event's key begins.
    pub fn word(&self) -> &'static str {
        match self {
            Self::Timed(word, _)
            | Self::Bytes(word, _)
            | Self::Condition(word, ..)
            | Self::Named(word, _) => word,
            Self::Timer(_) => "timer",
            Self::Yield => "yield",
            Self::MemRun => "memrun",
        }
    }

    pub fn timer(&self) -> Option<&Timer> {
        match self {
            Self::Timer(timer) => Some(timer),
            _ => None,
        }
    }
}

impl Phase {
    /// The time that one pass spends in the events with these words.
    pub fn time_in(&self, words: &[&str]) -> Span {
        let time = |event: &Event| match event {
            Event::Timed(_, time) | Event::Timer(Timer { period: time, .. }) => time.0,
            _ => 0,
        };
        let times = self.events.iter().filter(|event| words.contains(&event.word())).map(time);
        Span(times.fold(0, i64::saturating_add)).min(Span::LONGEST)
    }

    /// The CPU time that one pass asks for.
    pub fn work(&self) -> Span {
        self.time_in(&["run", "runtime"])
    }

    /// The time that its timers give one pass.
    pub fn period(&self) -> Span {
        self.time_in(&["timer"])
    }

    /// The length of one pass when nothing holds it up.
    pub fn length(&self) -> Span {
        self.period().max(self.time_in(&["run", "runtime", "sleep"]))
    }
}

impl Program {
    pub fn events(&self) -> impl Iterator<Item = &Event> {
        self.phases.iter().flat_map(|phase| &phase.events)
    }

    pub fn uses(&self, word: &str) -> bool {
        self.events().any(|event| event.word() == word)
    }

    /// Its reservation as a deadline thread; the largest, if its phases differ.
    pub fn tag(&self) -> Option<Tag> {
        let tags = self.phases.iter().filter_map(|phase| phase.class.tag());
        tags.max_by(|a, b| a.utilisation().total_cmp(&b.utilisation()))
    }

    /// Whether its phases differ in `setting`.
    pub fn varies<T: PartialEq>(&self, setting: impl Fn(&Phase) -> T) -> bool {
        self.phases.windows(2).any(|pair| setting(&pair[0]) != setting(&pair[1]))
    }

    /// When it ends if nothing holds it up; `None` if it loops for ever.
    pub fn end(&self) -> Option<Span> {
        let mut round = 0_i64;
        for phase in &self.phases {
            round = round.saturating_add(phase.length().0.saturating_mul(phase.loops?));
        }
        Some(self.delay + Span(round.saturating_mul(self.loops?)).min(Span::LONGEST))
    }

    /// A name for each of its threads.
    pub fn thread_names(&self) -> impl Iterator<Item = String> {
        (0..self.instances).map(|index| match self.instances {
            1 => self.name.clone(),
            _ => format!("{}-{index}", self.name),
        })
    }
}
