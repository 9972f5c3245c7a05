//! Where the time of each job that missed went, from its release to its finish.
//!
//! The first pass over the trace says when those jobs lived. A later one keeps a [`History`] of just
//! those times, and [`division`] cuts each job's life into parts, which therefore add up.

mod cause;
mod division;
mod history;
mod log;
#[cfg(test)]
mod tests;
mod words;

use serde::Serialize;

pub use self::cause::Cause;
pub use self::history::History;
use super::replay::{LONG_AGO, Replay};
use super::task::Task;
use crate::tag::Tid;
use crate::time::{Instant, Span};
use crate::trace::Holder;

/// What the first pass knows of a job that missed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Case {
    /// An index into the report's tasks.
    pub task: usize,
    pub release: Instant,
    /// Until then its thread's CPU time went to earlier jobs.
    pub began: Instant,
    pub finish: Instant,
    /// From its release.
    pub deadline: Span,
    /// The WCET that it was granted.
    pub budget: Span,
    /// It overran, or carried on the work of a job that did.
    pub overran: bool,
}

/// docs/tracing.md says what each means.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Activity {
    Running,
    Overrun,
    EarlierJob,
    Behind,
    GivenUp,
    Lock,
    Blocked,
    HigherClass,
    UntaggedShare,
    Interrupts,
    LateTimer,
    LateRelease,
    Switch,
    Unknown,
}

/// The thread that a job waited for, or that made its thread's earlier jobs late.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Other {
    pub tid: Tid,
    /// An index into the report's tasks. A lock's holder may have no tag.
    #[serde(skip)]
    pub task: Option<usize>,
}

type Heading = (Activity, Option<Other>);

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Part {
    #[serde(rename = "kind")]
    pub activity: Activity,
    #[serde(rename = "time_ns")]
    pub time: Span,
    /// That of `other`, if it is a task.
    #[serde(rename = "task", skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(flatten)]
    pub other: Option<Other>,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Miss {
    pub(crate) task: String,
    pub(crate) tid: Tid,
    /// `None`, like the deadline, if the job's release was dropped from the trace.
    pub(crate) release_ns: Option<Instant>,
    pub(crate) deadline_ns: Option<Instant>,
    pub(crate) lateness_ns: Span,
    /// The trace ended first, so the job was at least this late.
    pub(crate) unfinished: bool,
    /// It is one of a backlog, in which the trace does not show where each job ends.
    pub(crate) estimated: bool,
    pub cause: Cause,
    pub explanation: String,
    /// The longest first. There are none if the job's release was dropped from the trace.
    pub(crate) parts: Vec<Part>,
    /// When it was recorded.
    #[serde(skip)]
    pub(super) time: Instant,
    #[serde(skip)]
    pub(super) id: usize,
    /// The deadline that the trace gives its job.
    #[serde(skip)]
    pub(super) dated: Option<Instant>,
    /// `None` if the job's release was dropped from the trace.
    #[serde(skip)]
    pub(super) case: Option<Case>,
}

impl From<Holder> for Activity {
    fn from(holder: Holder) -> Self {
        match holder {
            Holder::HigherClass => Self::HigherClass,
            Holder::UntaggedShare => Self::UntaggedShare,
        }
    }
}

/// Gives each miss its parts, its cause and its explanation.
pub fn settle(misses: &mut [Miss], history: &History, tasks: &[Task]) {
    // Of each task's last late job: who did most to hold it up, its cause and its finish.
    let mut last = vec![(None, Cause::Unknown, LONG_AGO); tasks.len()];
    let divided = division::divide(misses, history);
    for (miss, parts) in misses.iter_mut().zip(divided) {
        let Some(case) = miss.case else { continue };
        miss.parts = parts;
        let (delayer, cause, finish) = last[case.task];
        for part in &mut miss.parts {
            if part.activity == Activity::EarlierJob {
                part.other = delayer.filter(|_| finish > case.release);
            }
            part.name = part.other.and_then(|other| Some(tasks[other.task?].name.clone()));
        }
        miss.cause = cause::find(miss, &case, (cause, finish), history);
        miss.explanation = words::remark(miss.cause, &case) + &words::sum(miss);
        let worst = miss.parts.iter().find(|part| part.activity != Activity::Running);
        last[case.task] = (worst.and_then(|part| part.other), miss.cause, case.finish);
    }
}

impl Miss {
    /// A miss by the thread `id`, of which no more is known yet.
    pub(super) fn new(
        id: usize,
        lateness: Span,
        unfinished: bool,
        time: Instant,
        replay: &Replay,
    ) -> Self {
        Self {
            task: replay.threads[id].name.clone(),
            tid: replay.threads[id].tid,
            release_ns: None,
            deadline_ns: None,
            lateness_ns: lateness,
            unfinished,
            estimated: false,
            cause: Cause::Unknown,
            explanation: "the trace does not show where its time went".into(),
            parts: Vec::new(),
            time,
            id,
            dated: None,
            case: None,
        }
    }

    /// From the release to the finish.
    pub(crate) fn total(&self) -> Span {
        self.parts.iter().map(|part| part.time).sum()
    }

    fn time_in(&self, activity: Activity) -> Span {
        self.parts.iter().filter(|part| part.activity == activity).map(|part| part.time).sum()
    }
}
