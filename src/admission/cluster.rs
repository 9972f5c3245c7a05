//! Groups of tasks that share CPUs, directly or through others.

use std::collections::HashMap;

use crate::cpus::{CpuSet, Unions};
use crate::workload::Task;

pub struct Member<'a> {
    pub task: &'a Task,
    /// Its place among all the tasks that were split.
    pub position: usize,
    /// An index into its cluster's `affinities`.
    pub affinity: usize,
}

#[derive(Default)]
pub struct Cluster<'a> {
    /// Empty for the tasks that may use none of the platform's CPUs.
    pub cpus: CpuSet,
    /// The distinct sets of CPUs that the members may use.
    pub affinities: Vec<CpuSet>,
    /// In their original order.
    pub members: Vec<Member<'a>>,
}

impl Cluster<'_> {
    pub fn cpus_of(&self, member: &Member) -> CpuSet {
        self.affinities[member.affinity]
    }

    /// Whether every member may use every CPU.
    pub fn is_uniform(&self) -> bool {
        self.affinities.len() == 1
    }
}

/// Splits `tasks` into clusters on `cpus`, in time linear in their number.
pub fn split<'a>(tasks: impl Iterator<Item = &'a Task>, cpus: CpuSet) -> Vec<Cluster<'a>> {
    let whole = gather(tasks, cpus);
    let unions = Unions::of(whole.affinities.iter().copied());
    let (mut clusters, mut indices) = (Vec::<Cluster>::new(), HashMap::new());
    let mut homes = Vec::new();
    for &affinity in &whole.affinities {
        let home = *indices.entry(unions.around(affinity)).or_insert_with_key(|&cpus| {
            clusters.push(Cluster { cpus, ..Cluster::default() });
            clusters.len() - 1
        });
        homes.push((home, clusters[home].affinities.len()));
        clusters[home].affinities.push(affinity);
    }
    if let [Cluster { cpus, .. }] = clusters[..] {
        return vec![Cluster { cpus, ..whole }];
    }
    for member in whole.members {
        let (home, affinity) = homes[member.affinity];
        clusters[home].members.push(Member { affinity, ..member });
    }
    clusters
}

/// All of `tasks` as one cluster.
fn gather<'a>(tasks: impl Iterator<Item = &'a Task>, cpus: CpuSet) -> Cluster<'a> {
    let mut affinities = Vec::new();
    let mut indices = HashMap::new();
    // Neighbours mostly have the same affinity, and comparing is cheaper than hashing.
    let mut last: Option<(&Option<CpuSet>, usize)> = None;
    let member = |(position, task): (usize, &'a Task)| {
        let affinity = match last {
            Some((asked, index)) if *asked == task.cpus => index,
            _ => *indices.entry(task.cpus.unwrap_or(cpus) & cpus).or_insert_with_key(|&usable| {
                affinities.push(usable);
                affinities.len() - 1
            }),
        };
        last = Some((&task.cpus, affinity));
        Member { task, position, affinity }
    };
    let members = tasks.enumerate().map(member).collect();
    Cluster { cpus, affinities, members }
}
