//! What a watch teaches about one thread: its rhythm, what wakes it, and the tag that would suit it.

use derive_more::Display;
use serde::Serialize;

use super::beat::MIN_JOBS;
use super::facts::{Class, Facts};
use super::history::{Cause, History, Seen};
use super::rhythm::{self, Rhythm, roundest};
use crate::tag::{MAX_PERIOD, Tag, Tid};
use crate::time::{Instant, Span};

/// What a WCET has above the worst job seen.
#[derive(Debug, Clone, Copy, Serialize, Display)]
#[display(
    "the worst job seen plus {percent}%, or plus {least} for each of its wake-ups if that is more"
)]
pub struct Headroom {
    pub percent: u16,
    /// For each wake-up in a job, which may cost more under our scheduler than under the one that was watched.
    #[serde(rename = "least_ns")]
    least: Span,
}

/// One thread.
#[derive(Debug, Serialize, Display)]
#[display("{name} ({tid})")]
pub struct Finding {
    pub tid: Tid,
    pub name: String,
    /// `None` if it had gone before we could look.
    #[serde(flatten)]
    pub facts: Option<Facts>,
    pub wake_ups: usize,
    #[serde(rename = "cpu_time_ns")]
    pub cpu_time: Span,
    pub kind: Kind,
    #[serde(flatten)]
    pub learned: Option<Learned>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Rhythmic,
    Irregular,
    /// It seldom slept, and had a CPU for much of the time.
    Busy,
    /// It woke too seldom to tell.
    TooFew,
}

#[derive(Debug, Serialize)]
pub struct Learned {
    #[serde(flatten)]
    pub rhythm: Rhythm,
    pub woken_by: Waker,
    /// Its WCET is above its deadline if a job was.
    pub suggested: Tag,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Display)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Waker {
    #[display("a timer")]
    Timer,
    #[display("an interrupt")]
    Interrupt,
    #[display("sched_yield")]
    Yield,
    #[display("{name} ({tid})")]
    Thread { tid: Tid, name: String },
}

impl Headroom {
    pub fn new(percent: u16) -> Self {
        Self { percent, least: Span::micros(50) }
    }

    fn above(self, rhythm: &Rhythm) -> Span {
        let (worst, wake_ups) = (rhythm.work.max, rhythm.waits as i64 + 1);
        let wcet = worst + (worst * i64::from(self.percent) / 100).max(self.least * wake_ups);
        roundest(wcet, wcet + wcet / 50)
    }
}

impl Finding {
    pub(super) fn new(
        history: &History,
        rhythm: Option<Rhythm>,
        seen: &Seen,
        headroom: Headroom,
    ) -> Self {
        let end = seen.end_of(history);
        // A thread that polls while it starts, and then rests, has no rhythm to speak of.
        let rhythm = rhythm.filter(|Rhythm { during, pace, .. }| {
            end - during.end < (during.end - during.start) * 10 && pace.tag_period <= MAX_PERIOD
        });
        let facts = history.facts_at(rhythm.as_ref().map_or(end, |it| it.during.end)).cloned();
        let cpu_time = rhythm::work(&history.bursts);
        let wake_ups = history.bursts.iter().filter(|burst| burst.cause != Cause::Start).count();
        let kind = match rhythm {
            Some(_) => Kind::Rhythmic,
            None if wake_ups > 2 * MIN_JOBS => Kind::Irregular,
            None if cpu_time > (end - history.since) / 4 => Kind::Busy,
            None => Kind::TooFew,
        };
        let learned = rhythm.map(|rhythm| Learned {
            woken_by: Waker::of(rhythm.cause, seen),
            suggested: suggest(&rhythm, facts.as_ref().and_then(|facts| facts.declared), headroom),
            rhythm,
        });
        let (tid, name) = (history.tid, history.label.name());
        Self { tid, name, facts, wake_ups, cpu_time, kind, learned }
    }

    /// As a rule's `priority` sees it.
    pub(super) fn priority(&self) -> u32 {
        self.facts.as_ref().map_or(0, |facts| facts.priority)
    }

    /// What the user should know before trusting its tag. Each follows the thread's name.
    pub(super) fn doubts(&self, last_seen: Instant, headroom: Headroom) -> Vec<String> {
        let Some(Learned { rhythm, suggested, .. }) = &self.learned else { return Vec::new() };
        let Rhythm { work, during, .. } = rhythm;
        let (worst, deadline) = (work.max, suggested.deadline);
        let mut doubts = Vec::new();
        if worst > deadline {
            doubts.push(format!(
                "had a job of {worst}, so its WCET is above its deadline, {deadline}; 99% of its jobs needed at most {}",
                work.p99
            ));
        } else if headroom.above(rhythm) > deadline {
            doubts.push(format!(
                "had a job of {worst}, so its deadline, {deadline}, cuts its headroom"
            ));
        }
        if self.facts.as_ref().is_some_and(|facts| facts.class == Class::Deadline) {
            doubts.push(
                "is SCHED_DEADLINE, which no rule can adopt; start its program under `scx_llzl exec`".into(),
            );
        }
        let (kept, after) = (during.end - during.start, last_seen - during.end);
        if after > kept / 2 {
            doubts.push(format!(
                "kept its rhythm for {kept}, but not in the last {after}, which is not counted"
            ));
        }
        doubts
    }
}

/// A deadline cannot be seen, so it is the period unless the thread has declared a shorter one.
fn suggest(rhythm: &Rhythm, declared: Option<Tag>, headroom: Headroom) -> Tag {
    let (period, worst) = (rhythm.pace.tag_period, rhythm.work.max);
    let shorter = declared.filter(|tag| tag.deadline < tag.period);
    let deadline = shorter.map_or(period, |tag| tag.deadline.min(period));
    let wcet = headroom.above(rhythm);
    Tag { wcet: if worst <= deadline { wcet.min(deadline) } else { wcet }, deadline, period }
}

impl Waker {
    fn of(cause: Cause, seen: &Seen) -> Self {
        match cause {
            Cause::Timer => Self::Timer,
            Cause::Interrupt | Cause::Start => Self::Interrupt,
            Cause::Yield => Self::Yield,
            Cause::Thread(tid) => {
                let watched = seen.threads.iter().find(|thread| thread.tid == tid);
                let name = watched.map(|it| it.label.name()).or(seen.wakers.get(&tid).cloned());
                Self::Thread { tid, name: name.unwrap_or_default() }
            }
        }
    }
}
