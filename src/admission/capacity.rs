//! Necessary conditions that hold whenever the jobs are released: each task fits on one CPU, and
//! no group of tasks needs more than the CPUs that it may use (Hall's condition).

use itertools::Itertools;

use super::cluster::Cluster;
use super::flow::Network;
use super::{NAMED, Platform, named, utilisation};
use crate::cpus::{CpuSet, MAX_CPUS};
use crate::text::some_of;
use crate::workload::Task;

/// One whole CPU, as flow. Demand is rounded down and supply up, so the bound itself is feasible.
const WHOLE: f64 = (1u64 << 36) as f64;

pub fn check(cluster: &Cluster, platform: &Platform) -> Result<(), String> {
    cluster.tasks().try_for_each(check_alone)?;
    if cluster.cpus.is_empty() {
        return Err(no_cpu(cluster.members[0].task, platform.cpus));
    }
    match overloaded_cpus(cluster, platform) {
        Some(cpus) => Err(blame(cluster, cpus, platform)),
        None => Ok(()),
    }
}

pub fn no_cpu(task: &Task, cpus: CpuSet) -> String {
    let asked = named(task.cpus.unwrap_or(cpus));
    format!("{} may use only {asked}, but real-time work runs on {}", task.name, named(cpus))
}

fn check_alone(task: &Task) -> Result<(), String> {
    let Task { name, wcet, deadline, .. } = task;
    match task.period {
        _ if wcet > deadline => {
            Err(format!("the WCET of {name} ({wcet}) is above its deadline ({deadline})"))
        }
        Some(period) if *wcet > period => {
            Err(format!("the WCET of {name} ({wcet}) is above its period ({period})"))
        }
        _ => Ok(()),
    }
}

fn demand(task: &Task) -> i64 {
    (utilisation(task) * WHOLE) as i64
}

fn supply(platform: &Platform) -> i64 {
    ((1.0 - platform.untagged_share) * WHOLE) as i64 + 1
}

/// CPUs that cannot carry the tasks confined to them, if there are any.
fn overloaded_cpus(cluster: &Cluster, platform: &Platform) -> Option<CpuSet> {
    let demands = cluster.members.iter().map(|member| (member.cpus, demand(member.task)));
    let mut network = Network::default();
    let mut nodes = [0; MAX_CPUS];
    for cpu in cluster.cpus.iter() {
        nodes[cpu] = network.add_node();
        network.connect(nodes[cpu], Network::SINK, supply(platform));
    }
    for (affinity, demand) in demands.into_grouping_map().sum() {
        let group = network.add_node();
        network.connect(Network::SOURCE, group, demand);
        affinity.iter().for_each(|cpu| network.connect(group, nodes[cpu], i64::MAX));
    }
    let congested = network.congested();
    (!congested.is_empty())
        .then(|| cluster.cpus.iter().filter(|&cpu| congested.contains(&nodes[cpu])).collect())
}

/// Names the first task that no longer fits on `cpus`, and the largest of those before it.
fn blame(cluster: &Cluster, cpus: CpuSet, platform: &Platform) -> String {
    let confined = cluster.members.iter().filter(|member| member.cpus.is_subset(&cpus));
    let mut holders: Vec<&Task> = confined.map(|member| member.task).collect();
    let mut left = supply(platform) * cpus.len() as i64;
    let overflows = |task: &&Task| {
        left -= demand(task);
        left < 0
    };
    let fitting = holders.iter().position(overflows).unwrap_or(holders.len() - 1);
    let culprit = holders[fitting];
    holders.truncate(fitting);
    holders.retain(|task| task.period.is_some());
    holders.sort_by_cached_key(|task| -demand(task));

    let offered = percent((1.0 - platform.untagged_share) * cpus.len() as f64);
    let needed = percent(utilisation(culprit));
    let mut reason = format!(
        "{} needs {needed} of a CPU, but real-time work may take only {offered} on {}",
        culprit.name,
        named(cpus)
    );
    if !holders.is_empty() {
        let held = percent(holders.iter().map(|task| utilisation(task)).sum());
        let share = |task: &&Task| format!("{} ({})", task.name, percent(utilisation(task)));
        reason += &format!(", and {held} is held by {}", some_of(holders.iter().map(share), NAMED));
    }
    reason
}

fn percent(fraction: f64) -> String {
    format!("{}%", (fraction * 1e5).round() / 1e3)
}
