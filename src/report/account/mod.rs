//! Where the time of each job that missed went, from its release to its finish.
//!
//! The first pass over the trace says when those jobs lived. A later one keeps a [`History`] of just
//! those times, and [`division`] cuts each job's life into parts, which therefore add up.

mod division;
mod history;
mod log;
#[cfg(test)]
mod tests;
mod words;

use serde::Serialize;

pub use self::history::History;
use super::cause::Cause;
use super::task::Task;
use crate::tag::Tid;
use crate::time::{Instant, Span};
use crate::trace::Holder;

/// What the first pass knows of a job that missed.
#[derive(Debug, Clone, Copy)]
pub struct Case {
    /// An index into the report's tasks.
    pub task: usize,
    pub release: Instant,
    /// Until then its thread's CPU time went to earlier jobs.
    pub began: Instant,
    pub finish: Instant,
    /// The WCET that it was granted.
    pub budget: Span,
    /// How much time its [`Cause`] took past zero laxity.
    pub blamed: Span,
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
    pub cause: Cause,
    pub explanation: String,
    /// The longest first. There are none if the job's release was dropped from the trace.
    pub(crate) parts: Vec<Part>,
    /// When it was recorded.
    #[serde(skip)]
    pub(super) time: Instant,
    #[serde(skip)]
    pub(super) id: usize,
}

impl From<Holder> for Activity {
    fn from(holder: Holder) -> Self {
        match holder {
            Holder::HigherClass => Self::HigherClass,
            Holder::UntaggedShare => Self::UntaggedShare,
        }
    }
}

impl Activity {
    /// The cause of a miss that is put down to this.
    fn cause(self) -> Option<Cause> {
        Some(match self {
            Self::Running | Self::Unknown => return None,
            Self::Interrupts => Cause::Interrupts,
            Self::LateRelease => Cause::LateRelease,
            Self::Overrun => Cause::Overrun,
            Self::EarlierJob | Self::Behind | Self::GivenUp => Cause::Overload,
            Self::Lock | Self::Blocked => Cause::Blocked,
            Self::HigherClass => Cause::HigherClass,
            Self::UntaggedShare => Cause::UntaggedShare,
            Self::LateTimer => Cause::LateTimer,
            Self::Switch => Cause::SlowSwitch,
        })
    }
}

/// Gives each miss its parts, its last word on the cause, and its explanation. `cases` has one for each.
pub fn settle(misses: &mut [Miss], cases: &[Option<Case>], history: &History, tasks: &[Task]) {
    // Who did most to hold up each task's last late job, and until when.
    let mut last = vec![None; tasks.len()];
    for ((miss, case), parts) in misses.iter_mut().zip(cases).zip(division::divide(cases, history))
    {
        let Some(case) = case else { continue };
        miss.parts = parts;
        let delayer = last[case.task].filter(|&(_, finish)| finish > case.release);
        for part in &mut miss.parts {
            if part.activity == Activity::EarlierJob {
                part.other = delayer.map(|(other, _)| other);
            }
            part.name = part.other.and_then(|other| Some(tasks[other.task?].name.clone()));
        }
        let worst = miss.parts.iter().find(|part| part.activity != Activity::Running);
        last[case.task] = worst.and_then(|part| Some((part.other?, case.finish)));
        let remark = miss.find_cause(case).map(|remark| remark + "; ");
        miss.explanation = remark.unwrap_or_default() + &words::sum(miss);
    }
}

impl Miss {
    /// From the release to the finish.
    pub(crate) fn total(&self) -> Span {
        self.parts.iter().map(|part| part.time).sum()
    }

    fn time_in(&self, activity: Activity) -> Span {
        self.parts.iter().filter(|part| part.activity == activity).map(|part| part.time).sum()
    }

    /// Looks for the causes that the first pass cannot see, as it counts only time off the CPU.
    /// Gives what the parts would leave unsaid.
    fn find_cause(&mut self, case: &Case) -> Option<String> {
        let deadline = self.deadline_ns? - case.release;
        if case.budget.min(self.time_in(Activity::Running)) > deadline {
            self.cause = Cause::WcetAboveDeadline;
            return Some(format!("its WCET ({}) is above its deadline ({deadline})", case.budget));
        }
        let interrupts = self.time_in(Activity::Interrupts);
        let found = match self.cause {
            Cause::Overrun => {
                return Some(format!(
                    "it needed more than the {} that its WCET gave it",
                    case.budget
                ));
            }
            _ if interrupts > case.blamed.max(self.lateness_ns) => Some(Cause::Interrupts),
            Cause::Unknown if self.time_in(Activity::Unknown) == Span::ZERO => {
                self.parts.iter().find_map(|part| part.activity.cause())
            }
            _ => None,
        };
        self.cause = found.unwrap_or(self.cause);
        None
    }
}
