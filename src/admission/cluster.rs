//! Groups of tasks that share CPUs, directly or through others.

use crate::cpus::CpuSet;
use crate::lanes::groups;
use crate::workload::Task;

pub struct Member<'a> {
    pub task: &'a Task,
    /// Its place among all the tasks that were split.
    pub position: usize,
    /// Those of the platform's CPUs that it may use.
    pub cpus: CpuSet,
}

pub struct Cluster<'a> {
    /// Empty for the tasks that may use none of the platform's CPUs.
    pub cpus: CpuSet,
    /// Whether every member may use every CPU.
    pub is_uniform: bool,
    /// In their original order.
    pub members: Vec<Member<'a>>,
}

impl<'a> Cluster<'a> {
    fn new((cpus, members): (CpuSet, Vec<Member<'a>>)) -> Self {
        Self { cpus, is_uniform: members.iter().all(|member| member.cpus == cpus), members }
    }

    pub fn tasks(&self) -> impl Iterator<Item = &Task> {
        self.members.iter().map(|member| member.task)
    }
}

/// Splits `tasks` into clusters on `cpus`, in the order of their first tasks.
pub fn split<'a>(tasks: impl Iterator<Item = &'a Task> + Clone, cpus: CpuSet) -> Vec<Cluster<'a>> {
    let usable = |task: &Task| task.cpus.unwrap_or(cpus) & cpus;
    let members =
        tasks.enumerate().map(|(position, task)| Member { task, position, cpus: usable(task) });
    let mut clusters = Vec::from_iter(groups(members, |member| member.cpus).map(Cluster::new));
    clusters.sort_by_key(|cluster| cluster.members[0].position);
    clusters
}
