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
use super::{Cause, Miss, Task};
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
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Other {
    pub tid: Tid,
    /// An index into the report's tasks. A lock's holder may have no tag.
    pub task: Option<usize>,
}

type Heading = (Activity, Option<Other>);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Part {
    pub activity: Activity,
    pub other: Option<Other>,
    pub time: Span,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Account {
    /// The name of the miss's [`Cause`], or of one that this type, whose variants are fixed, lacks.
    pub cause: &'static str,
    /// The longest first. There are none if the job's release was dropped from the trace.
    pub parts: Vec<Part>,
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
    fn cause(self) -> Option<&'static str> {
        let cause = match self {
            Self::Running | Self::Unknown => return None,
            Self::Interrupts => return Some("interrupts"),
            Self::LateRelease => return Some("late-release"),
            Self::Overrun => Cause::Overrun,
            Self::EarlierJob | Self::Behind | Self::GivenUp => Cause::Overload,
            Self::Lock | Self::Blocked => Cause::Blocked,
            Self::HigherClass => Cause::HigherClass,
            Self::UntaggedShare => Cause::UntaggedShare,
            Self::LateTimer => Cause::LateTimer,
            Self::Switch => Cause::SlowSwitch,
        };
        Some(cause.into())
    }
}

/// Gives each miss its account, and its explanation. `cases` has one for each.
pub fn settle(
    misses: &mut [Miss],
    cases: &[Option<Case>],
    history: &History,
    tasks: &[Task],
) -> Vec<Account> {
    // Who did most to hold up each task's last late job, and until when.
    let mut last = vec![None; tasks.len()];
    let explain = |((miss, case), parts): ((&mut Miss, &Option<Case>), _)| {
        let mut account = Account { cause: miss.cause.into(), parts };
        if let Some(case) = case {
            let delayer = last[case.task].filter(|&(_, finish)| finish > case.release);
            let backlog = account.parts.iter_mut().filter(|it| it.activity == Activity::EarlierJob);
            backlog.for_each(|part| part.other = delayer.map(|(other, _)| other));
            let worst = account.parts.iter().find(|part| part.activity != Activity::Running);
            last[case.task] = worst.and_then(|part| Some((part.other?, case.finish)));
            let remark = account.find_cause(miss, case).map(|remark| remark + "; ");
            miss.explanation = remark.unwrap_or_default() + &words::sum(&account, tasks);
        }
        account
    };
    misses.iter_mut().zip(cases).zip(division::divide(cases, history)).map(explain).collect()
}

impl Account {
    /// From the release to the finish.
    pub fn total(&self) -> Span {
        self.parts.iter().map(|part| part.time).sum()
    }

    fn time_in(&self, activity: Activity) -> Span {
        self.parts.iter().filter(|part| part.activity == activity).map(|part| part.time).sum()
    }

    /// Looks for the causes that the first pass cannot see, as it counts only time off the CPU.
    /// Gives what the parts would leave unsaid.
    fn find_cause(&mut self, miss: &Miss, case: &Case) -> Option<String> {
        let deadline = miss.deadline_ns? - case.release;
        if case.budget.min(self.time_in(Activity::Running)) > deadline {
            self.cause = "wcet-above-deadline";
            return Some(format!("its WCET ({}) is above its deadline ({deadline})", case.budget));
        }
        let interrupts = self.time_in(Activity::Interrupts);
        let found = match miss.cause {
            Cause::Overrun => return Some(Cause::Overrun.explain(case.budget)),
            _ if interrupts > case.blamed.max(miss.lateness_ns) => Activity::Interrupts.cause(),
            Cause::Unknown if self.time_in(Activity::Unknown) == Span::ZERO => {
                self.parts.iter().find_map(|part| part.activity.cause())
            }
            _ => None,
        };
        self.cause = found.unwrap_or(self.cause);
        None
    }
}
