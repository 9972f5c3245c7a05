//! The `follows` column: finding each leader by name, and what its followers take from it.

use std::collections::HashMap;

use crate::bad_input;
use crate::error::BadInput;
use crate::time::{Instant, Span};
use crate::workload::remarks::{Remarks, at_line, excerpt};
use crate::workload::task::{Task, heads, leaders_first};

/// A row as it was read. A follower's deadline is zero if the row gives none.
pub struct Draft {
    pub line: usize,
    pub task: Task,
    pub leader: Option<String>,
}

/// The index of each name's task, or `None` if several have it.
fn by_name<'a>(tasks: impl Iterator<Item = &'a Task>) -> HashMap<&'a str, Option<usize>> {
    let mut found = HashMap::new();
    for (index, task) in tasks.enumerate() {
        found.entry(task.name.as_str()).and_modify(|only| *only = None).or_insert(Some(index));
    }
    found
}

fn find(names: &HashMap<&str, Option<usize>>, name: &str) -> Result<usize, BadInput> {
    let shown = excerpt(name);
    match names.get(name) {
        Some(&Some(index)) => Ok(index),
        Some(None) => bad_input!("follows: several tasks are named '{shown}'; rename them"),
        None => bad_input!("follows: no task is named '{shown}'; give the name of one other row"),
    }
}

/// Fails if a table could not say which task some task follows.
pub fn check_leaders(tasks: &[Task]) -> Result<(), BadInput> {
    heads(tasks)?;
    let names = by_name(tasks.iter());
    let mut leaders = tasks.iter().filter_map(|task| task.habits.follows);
    leaders.try_for_each(|leader| find(&names, &tasks[leader].name).map(drop))
}

pub fn link(drafts: Vec<Draft>, warnings: &mut Remarks) -> Result<Vec<Task>, BadInput> {
    let names = by_name(drafts.iter().map(|draft| &draft.task));
    let leader = |draft: &Draft| {
        let found = draft.leader.as_ref().map(|name| find(&names, name)).transpose();
        found.map_err(|cause| at_line(draft.line, cause))
    };
    let leaders: Vec<_> = drafts.iter().map(leader).collect::<Result<_, _>>()?;
    let lines: Vec<usize> = drafts.iter().map(|draft| draft.line).collect();
    let mut tasks: Vec<Task> = drafts.into_iter().map(|draft| draft.task).collect();
    tasks.iter_mut().zip(leaders).for_each(|(task, leader)| task.habits.follows = leader);

    let order = leaders_first(&tasks).map_err(|index| {
        let name = excerpt(&tasks[index].name);
        let cause = format!("follows: '{name}' would wait for itself; let one task follow none");
        at_line(lines[index], cause)
    })?;
    for index in order {
        let Some(leader) = tasks[index].habits.follows else { continue };
        let Task { release, deadline, period, .. } = tasks[leader];
        let task = &mut tasks[index];
        if ![Instant::ZERO, release].contains(&task.release) || task.habits.jitter > Span::ZERO {
            let name = excerpt(&task.name);
            let remark =
                "is released by the task that it follows; its release and jitter are ignored";
            warnings.add(lines[index], format_args!("'{name}' {remark}"));
        }
        (task.release, task.habits.jitter) = (release, Span::ZERO);
        task.period = task.period.or(period);
        if task.deadline == Span::ZERO {
            task.deadline = deadline;
        }
    }
    Ok(tasks)
}
