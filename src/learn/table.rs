//! What was learned, as a workload for `admit`, `sim` and `run`.

use std::collections::{HashMap, HashSet};

use super::lesson::Finding;
use super::rhythm::{Rhythm, roundest};
use super::rules::Rule;
use crate::cpus::CpuSet;
use crate::tag::Tag;
use crate::time::{Instant, Span};
use crate::workload::limits::MAX_WAITS;
use crate::workload::{Habits, Task, Workload};

/// A row for each thread that has a rhythm, with its own tag. `cpus` are the machine's.
pub fn as_seen(threads: &[Finding], cpus: CpuSet) -> Workload {
    let row =
        |(index, thread): (usize, &Finding)| Some((index, thread.learned.as_ref()?.suggested));
    workload(threads, &Vec::from_iter(threads.iter().enumerate().filter_map(row)), cpus)
}

/// A row for each thread that a rule matches, with the rule's tag, all of which each job uses.
/// Admission numbers CPUs from 0, so each goes by its place among `cpus`.
pub fn as_tagged(threads: &[Finding], rules: &[Rule], cpus: CpuSet) -> Workload {
    let rows = rules.iter().flat_map(|rule| rule.members.iter().map(|&index| (index, rule.tag)));
    let mut workload = workload(threads, &Vec::from_iter(rows), cpus);
    let places = |own: CpuSet| {
        cpus.iter().enumerate().filter(|&(_, cpu)| own.contains(cpu)).map(|it| it.0).collect()
    };
    for task in &mut workload.tasks {
        (task.actual, task.habits.bcet, task.cpus) = (None, None, task.cpus.map(places));
    }
    workload
}

fn workload(threads: &[Finding], rows: &[(usize, Tag)], cpus: CpuSet) -> Workload {
    let row_of: HashMap<usize, usize> =
        rows.iter().enumerate().map(|(row, it)| (it.0, row)).collect();
    let mut names = HashSet::new();
    let row = |&(index, tag): &(usize, Tag)| {
        let thread = &threads[index];
        let rhythm = thread.learned.as_ref().map(|learned| &learned.rhythm);
        let name = Some(thread.name.trim()).filter(|name| !name.is_empty()).unwrap_or("thread");
        let numbered = (2..).map(|number| format!("{name}-{number}"));
        let unique =
            std::iter::once(name.into()).chain(numbered).find(|it| names.insert(it.clone()));
        let follows = rhythm.and_then(|rhythm| row_of.get(&rhythm.follows?).copied());
        let habits = rhythm.map(|rhythm| habits(rhythm, follows)).unwrap_or_default();
        Task {
            name: unique.unwrap_or_default(),
            release: Instant::ZERO,
            wcet: tag.wcet,
            deadline: tag.deadline,
            period: Some(tag.period),
            cpus: thread.facts.as_ref().map(|facts| facts.cpus).filter(|it| !cpus.is_subset(it)),
            actual: rhythm.map(|rhythm| up(rhythm.work.max).max(Span(1)).min(tag.wcet)),
            habits: Habits { allowance: (thread.priority() > 0).then_some(Span::ZERO), ..habits },
        }
    };
    Vec::from_iter(rows.iter().map(row)).into()
}

fn habits(rhythm: &Rhythm, follows: Option<usize>) -> Habits {
    let Rhythm { pace, work, wait, waits, .. } = rhythm;
    // A loop that drifts is only ever later than its tag says, and a follower's jitter is its leader's doing.
    let has_jitter = !pace.drifts && follows.is_none() && pace.jitter >= Span::micros(1);
    Habits {
        jitter: if has_jitter { up(pace.jitter) } else { Span::ZERO },
        bcet: Some(roundest(work.min - work.min / 100, work.min)).filter(|&it| it > Span::ZERO),
        wait: up(wait.max),
        waits: (*waits).clamp(1, MAX_WAITS as usize) as u32,
        follows,
        ..Habits::default()
    }
}

/// Rounds up by at most 1%.
fn up(span: Span) -> Span {
    roundest(span, span + span / 100)
}
