//! What follows from a queue in order of latest start, when all tasks may use all CPUs.
//!
//! While job `k` waits, only jobs with no later a latest start are given a CPU. Such a job is due
//! at most its own WCET after `k`. Any other job that delays `k` is a *blocker*: it was already
//! running when `k` was released or lost its CPU to a turn. A preemption brings no blockers,
//! since its victim is the most lax of the running jobs.

use super::{patience, turns, work};
use crate::admission::Platform;
use crate::admission::cluster::Cluster;
use crate::policy::Policy;
use crate::time::Span;

pub fn applies(cluster: &Cluster, platform: &Platform) -> bool {
    matches!(platform.policy, Policy::Llzl | Policy::Llf) && cluster.is_uniform
}

/// The most blockers that a job meets in `window`. No two are of one task.
pub fn blockers(cpus: usize, window: Span, withheld: usize, platform: &Platform) -> usize {
    let turns = if withheld == 0 { 0 } else { cpus * turns::count_in(window, platform) };
    cpus + turns * (cpus - 1)
}

/// A linear test for many small tasks: no job waits for half of its patience.
///
/// If that has held so far, every job is done with the other half, `S`, to spare. Then at most
/// `L / S` jobs of a task both run in a window of length `L` and are due in it.
pub fn passes(cluster: &Cluster, platform: &Platform) -> bool {
    if !applies(cluster, platform) {
        return false;
    }
    let half = |task| patience(task, platform).0 as f64 / 2.0;
    // The jobs that go ahead of `k` do at most `Σ C·(D_k + C) / S = slope·D_k + burst`.
    let (mut slope, mut burst, mut longest) = (0.0, 0.0, 0.0);
    for task in cluster.tasks() {
        let wcet = task.wcet.0 as f64;
        slope += wcet / half(task);
        burst += wcet * wcet / half(task);
        longest = wcet.max(longest);
    }
    let cpus = cluster.cpus.len();
    if slope * 2.0 >= cpus as f64 {
        return false;
    }
    let work = |window| work::total(cluster.tasks().map(|task| (task, task.deadline)), window);
    let withheld = turns::cpus_at_once(work, platform);
    cluster.tasks().all(|task| {
        let ahead = slope * task.deadline.0 as f64 + burst;
        let blocked = blockers(cpus, task.deadline, withheld, platform) as f64 * longest;
        let turns = cpus as f64 * turns::time_in(task.deadline, platform);
        ahead + blocked + turns.min(withheld as f64 * half(task)) < cpus as f64 * half(task)
    })
}
