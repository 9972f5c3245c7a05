//! A necessary condition for tasks whose releases are known: in no interval must more work be
//! done than the CPUs can do. It catches short deadlines and one-off jobs, which utilisation does
//! not show. Leaving an interval untried only costs an "unproven", so the effort is capped.

use itertools::Itertools;

use super::cluster::Cluster;
use super::{NAMED, named};
use crate::cpus::CpuSet;
use crate::text::some_of;
use crate::time::{Instant, Span};
use crate::workload::Task;

/// About how many times [`forced_work`] is called for one set of CPUs.
const EFFORT: usize = 2_000_000;
/// How many of a cluster's affinities are tried, besides all of its CPUs.
const AFFINITIES: usize = 8;
/// How many of a periodic task's deadlines are tried as an interval's end.
const DEADLINES: i64 = 4;

pub fn check(cluster: &Cluster) -> Result<(), String> {
    let fills_period = |task: &Task| task.period.is_some_and(|period| task.deadline >= period);
    if cluster.tasks().all(fills_period) {
        return Ok(());
    }
    let narrower = cluster.members.iter().map(|m| m.cpus).filter(|&cpus| cpus != cluster.cpus);
    for cpus in narrower.unique().take(AFFINITIES).chain([cluster.cpus]) {
        let confined = cluster.members.iter().filter(|member| member.cpus.is_subset(&cpus));
        check_on(&confined.map(|member| member.task).collect::<Vec<_>>(), cpus)?;
    }
    Ok(())
}

fn check_on(tasks: &[&Task], cpus: CpuSet) -> Result<(), String> {
    let starts = tasks.iter().map(|task| task.release).sorted().dedup().collect_vec();
    let ends = tasks.iter().flat_map(|task| first_deadlines(task)).sorted().dedup().collect_vec();
    let intervals = (EFFORT / tasks.len()).max(1);
    for &start in starts.iter().take(intervals) {
        let later = &ends[ends.partition_point(|&end| end <= start)..];
        for &end in later.iter().take((intervals / starts.len()).max(1)) {
            let work: i128 = tasks.iter().map(|t| i128::from(forced_work(t, start, end).0)).sum();
            if work > i128::from((end - start).0) * cpus.len() as i128 {
                return Err(blame(tasks, cpus, start, end));
            }
        }
    }
    Ok(())
}

fn first_deadlines(task: &Task) -> impl Iterator<Item = Instant> {
    let count = if task.period.is_some() { DEADLINES } else { 1 };
    (0..count).map(|job| task.release + task.period.unwrap_or_default() * job + task.deadline)
}

/// Work that `task` must do between `start` and `end`, however much it does before and after.
fn forced_work(task: &Task, start: Instant, end: Instant) -> Span {
    let of_job = |release: Instant| {
        let before = (start - release).max(Span::ZERO);
        let after = (release + task.deadline - end).max(Span::ZERO);
        (task.wcet - before - after).max(Span::ZERO)
    };
    let Some(period) = task.period else { return of_job(task.release) };
    // The jobs from `first` up to `beyond` lie wholly inside; their two neighbours may in part.
    let first = ((start - task.release).0 + period.0 - 1).div_euclid(period.0).max(0);
    let beyond = ((end - task.release - task.deadline).0.div_euclid(period.0) + 1).max(first);
    let partial = [first - 1, beyond].into_iter().filter(|&job| job >= 0);
    task.wcet * (beyond - first) + partial.map(|job| of_job(task.release + period * job)).sum()
}

fn blame(tasks: &[&Task], cpus: CpuSet, start: Instant, end: Instant) -> String {
    let mut needs: Vec<_> = tasks.iter().map(|t| (forced_work(t, start, end), &t.name)).collect();
    needs.retain(|&(work, _)| work > Span::ZERO);
    needs.sort_by_key(|&(work, _)| -work);
    let total = Span(needs.iter().fold(0, |sum, (work, _)| work.0.saturating_add(sum)));
    format!(
        "{} must do {total} of work between {} and {}, more than {} can",
        some_of(needs.iter().map(|(work, name)| format!("{name} ({work})")), NAMED),
        start - Instant::ZERO,
        end - Instant::ZERO,
        named(cpus),
    )
}
