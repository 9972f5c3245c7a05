//! A real-time thread, and the chains in which one wakes the next.

use super::habits::Habits;
use super::remarks::excerpt;
use crate::cpus::CpuSet;
use crate::error::BadInput;
use crate::tag::{Tag, Tid, Wishes};
use crate::time::{Instant, Span};

/// One real-time thread: a single job, or a periodic stream of them.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Task {
    pub name: String,
    /// The first job's release.
    pub release: Instant,
    pub wcet: Span,
    /// Relative to each release.
    pub deadline: Span,
    /// `None` for a single job.
    pub period: Option<Span>,
    /// `None` for any CPU.
    pub cpus: Option<CpuSet>,
    /// The CPU time that each job really uses, if that is known.
    pub actual: Option<Span>,
    pub habits: Habits,
}

impl Task {
    pub(crate) fn of_thread(name: &str, tid: Tid, tag: Tag, cpus: Option<CpuSet>) -> Self {
        let (name, period) = (format!("{name} ({tid})"), Some(tag.period));
        Self { name, wcet: tag.wcet, deadline: tag.deadline, period, cpus, ..Self::default() }
    }

    /// What the thread asks of our scheduler beside its tag.
    pub(crate) fn wishes(&self) -> Wishes {
        let Habits { allowance, guarantee, .. } = self.habits;
        // A single job that never waits is just what its tag says, and has no later job with which
        // to earn an allowance.
        let trusted = self.period.is_none() && self.habits.beyond_proof().is_none();
        Wishes { allowance, guarantee, trusted, ..Wishes::default() }
    }
}

/// For each task, the index of the head of its chain: its own if it follows none.
///
/// Fails if a chain has none, which cannot happen to tasks that were read.
pub(crate) fn heads(tasks: &[Task]) -> Result<Vec<usize>, BadInput> {
    let order = leaders_first(tasks).map_err(|task| {
        let name = excerpt(&tasks[task].name);
        BadInput(format!("the chain of task '{name}' has no head; let one task follow none"))
    })?;
    let mut heads = vec![0; tasks.len()];
    for task in order {
        heads[task] = tasks[task].habits.follows.map_or(task, |leader| heads[leader]);
    }
    Ok(heads)
}

/// Every task's index, each after that of the task that it follows. The error is a task that is
/// part of a cycle, or follows one that does not exist.
pub(super) fn leaders_first(tasks: &[Task]) -> Result<Vec<usize>, usize> {
    let mut order = Vec::with_capacity(tasks.len());
    // The task from which each was first reached.
    let mut reached = vec![None; tasks.len()];
    for first in 0..tasks.len() {
        let (placed, mut next) = (order.len(), Some(first));
        while let Some(task) = next {
            match reached[task] {
                Some(from) if from == first => return Err(task),
                Some(_) => break,
                None => reached[task] = Some(first),
            }
            order.push(task);
            next = tasks[task].habits.follows;
            if next.is_some_and(|leader| leader >= tasks.len()) {
                return Err(task);
            }
        }
        order[placed..].reverse();
    }
    Ok(order)
}
