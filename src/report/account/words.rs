//! An account as a sum in words: `18ms = 8ms behind video + 6ms running + 4ms blocked`.

use std::cmp::Reverse;

use itertools::Itertools;

use super::{Activity, Case, Cause, Miss, Part};

/// The threads that are named in one term.
const MOST_NAMED: usize = 3;

/// What the sum would leave unsaid.
pub fn remark(cause: Cause, Case { budget, deadline, .. }: &Case) -> String {
    match cause {
        Cause::WcetAboveDeadline => {
            format!("its WCET ({budget}) is above its deadline ({deadline}); ")
        }
        Cause::Overrun => format!("it needed more than the {budget} that its WCET gave it; "),
        _ => String::new(),
    }
}

pub fn sum(miss: &Miss) -> String {
    let activities = miss.parts.iter().map(|part| part.activity);
    let activities = activities.sorted_by_key(|&it| (Reverse(miss.time_in(it)), it)).dedup();
    let term = |activity| {
        let parts = Vec::from_iter(miss.parts.iter().filter(|part| part.activity == activity));
        format!("{} {}{}", miss.time_in(activity), phrase(activity), names(&parts))
    };
    format!("{} = {}", miss.total(), activities.map(term).join(" + "))
}

fn phrase(activity: Activity) -> &'static str {
    match activity {
        Activity::Running => "running",
        Activity::Overrun => "over its WCET, as untagged work",
        Activity::EarlierJob => "running its earlier jobs",
        Activity::Behind => "behind",
        Activity::GivenUp => "given up for",
        Activity::Lock => "on a lock held by",
        Activity::Blocked => "blocked",
        Activity::HigherClass => "behind a higher class",
        Activity::UntaggedShare => "behind untagged work's share",
        Activity::Interrupts => "in interrupts",
        Activity::LateTimer => "for a late timer",
        Activity::LateRelease => "until it woke",
        Activity::Switch => "switching",
        Activity::Unknown => "not in the trace",
    }
}

/// Whom the parts of one activity were spent on, if it is one that is spent on someone.
fn names(parts: &[&Part]) -> String {
    let lead = match parts[0] {
        Part { activity: Activity::Behind | Activity::GivenUp | Activity::Lock, .. } => " ",
        Part { activity: Activity::EarlierJob, other: Some(_), .. } => ", made late by ",
        _ => return String::new(),
    };
    let name = |part: &&Part| {
        let tid = part.other?.tid;
        Some(part.name.clone().unwrap_or_else(|| format!("thread {tid}")))
    };
    let mut names = Vec::from_iter(parts.iter().filter_map(name).take(MOST_NAMED));
    names.extend((names.len() < parts.len()).then(|| "others".into()));
    let last = names.pop().unwrap_or_default();
    if names.is_empty() {
        format!("{lead}{last}")
    } else {
        format!("{lead}{} and {last}", names.join(", "))
    }
}
