//! The sound tests. Any one that passes guarantees the cluster.
//!
//! A job is *urgent* once its laxity is down to the margin. The tests rest on two facts:
//!
//! - Under every policy, a job waits only while each CPU that it may use runs another job or is
//!   withheld for untagged work. That bounds its wait, and so says whether it can become urgent.
//! - Under every policy but EDF, an urgent job gets and keeps a CPU unless all of its CPUs
//!   are withheld or run urgent jobs.
//!
//! `llzl-plus` needs none of them: its proof is the lanes.

mod density;
mod few_tasks;
mod in_lanes;
mod laxity_order;
mod linear;
mod response;
mod turns;
mod work;

pub use self::in_lanes::doubt;
use super::cluster::Cluster;
use super::{NAMED, Platform, named};
use crate::policy::Policy;
use crate::text::some_of;
use crate::time::Span;
use crate::workload::Task;

/// The quadratic test takes up to this many periodic tasks, since each new tag repeats it...
const MOST_PERIODIC: usize = 64;
/// ...and up to this many tasks with the one-off jobs, which only workload files have.
const MOST_TASKS: usize = 1024;

/// Why `cluster` is guaranteed, or else why not. It must have passed the necessary conditions.
pub fn prove(cluster: &Cluster, platform: &Platform) -> Result<String, String> {
    cluster.tasks().try_for_each(|task| check_model(task, platform))?;
    if platform.policy == Policy::LlzlPlus {
        return in_lanes::prove(cluster, platform);
    }
    if density::passes(cluster, platform) {
        return Ok("the tasks' total density is within the bound for EDF".into());
    }
    if few_tasks::passes(cluster, platform) {
        return Ok("there are no more tasks than CPUs".into());
    }
    let periodic = cluster.tasks().filter(|task| task.period.is_some()).count();
    let found = if periodic <= MOST_PERIODIC && cluster.members.len() <= MOST_TASKS {
        response::analyse(cluster, platform)
    } else {
        analyse_large(cluster, platform)
    };
    match found {
        Ok(urgent) if urgent.is_empty() => Ok("no job can wait until its laxity is gone".into()),
        Ok(urgent) => Ok(format!(
            "only {} can reach zero laxity, and a CPU can then always be had",
            names(cluster, &urgent)
        )),
        Err(doubt) => Err(doubt.explain(cluster, platform)),
    }
}

pub(super) fn analyse_large(cluster: &Cluster, platform: &Platform) -> Finding {
    linear::analyse(cluster, platform)
        .or_else(|doubt| laxity_order::passes(cluster, platform).then(Vec::new).ok_or(doubt))
}

/// Refuses a task that the proofs do not cover.
pub fn check_model(task: &Task, platform: &Platform) -> Result<(), String> {
    let Task { name, wcet, deadline, .. } = task;
    if let Some(actual) = task.actual.filter(|actual| actual > wcet) {
        return Err(format!("{name} really uses {actual}, more than its WCET ({wcet})"));
    }
    if let Some(period) = task.period.filter(|period| period < deadline) {
        return Err(format!(
            "the deadline of {name} ({deadline}) is above its period ({period}), which a tag does not allow"
        ));
    }
    if patience(task, platform) < Span::ZERO {
        return Err(format!(
            "{name} has {} of laxity, less than the margin for latency ({})",
            *deadline - *wcet,
            platform.margin
        ));
    }
    Ok(())
}

/// How long a job of `task` must wait to become urgent: `D - C - margin`.
fn patience(task: &Task, platform: &Platform) -> Span {
    task.deadline - task.wcet - platform.margin
}

/// Whether `policy` puts urgent jobs ahead of all others.
fn rescues_urgent(policy: Policy) -> bool {
    policy != Policy::Edf
}

/// The members that can become urgent, all of which will then run; or one that might not.
type Finding = Result<Vec<usize>, Doubt>;

/// A member that can become urgent and then find no CPU.
pub(super) struct Doubt {
    member: usize,
    /// The others that can be urgent on its CPUs.
    rivals: Vec<usize>,
    /// How many of its CPUs can be withheld at once.
    withheld: usize,
}

impl Doubt {
    fn explain(&self, cluster: &Cluster, platform: &Platform) -> String {
        let member = &cluster.members[self.member];
        let Task { name, wcet, deadline, .. } = member.task;
        let cpus = named(member.cpus);
        let mut reason =
            format!("{name} may wait for {cpus} until its {} of laxity is gone", *deadline - *wcet);
        if !rescues_urgent(platform.policy) {
            return reason + &format!(", and {} does not then put it first", platform.policy);
        }
        if !self.rivals.is_empty() {
            reason += &format!(", and so may {}", names(cluster, &self.rivals));
        }
        if self.rivals.len() < member.cpus.len() {
            reason += &format!(", while untagged work takes its share of {}", self.withheld);
            reason += if self.withheld == 1 { " CPU" } else { " CPUs" };
        }
        reason
    }
}

fn names(cluster: &Cluster, members: &[usize]) -> String {
    some_of(members.iter().map(|&index| &cluster.members[index].task.name), NAMED)
}
