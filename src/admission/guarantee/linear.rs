//! The test in [`super::response`], made linear for large sets.
//!
//! Each task's work in a window `L` is bounded by the line `U·(L + D - C) + C·(1 - U)`, so one sum
//! serves for all. Every task in the cluster is taken to compete with every other.

use derive_more::{Add, Sum};

use super::{Doubt, Finding, patience, rescues_urgent, turns};
use crate::admission::cluster::Cluster;
use crate::admission::{Platform, utilisation};
use crate::time::Span;
use crate::workload::Task;

#[derive(Clone, Copy, Add, Sum)]
struct Line {
    slope: f64,
    burst: f64,
}

impl Line {
    fn of(task: &Task) -> Self {
        let (slope, wcet) = (utilisation(task), task.wcet.0 as f64);
        Self { slope, burst: slope * (task.deadline.0 as f64 - wcet) + wcet * (1.0 - slope) }
    }

    fn at(self, window: Span) -> f64 {
        self.slope * window.0 as f64 + self.burst
    }
}

pub fn analyse(cluster: &Cluster, platform: &Platform) -> Finding {
    let all: Line = cluster.tasks().map(Line::of).sum();
    let withheld = turns::cpus_at_once(|window| all.at(window), platform);
    let width = |index: usize| cluster.members[index].cpus.len();

    let can_be_urgent = |&index: &usize| {
        let (task, cpus) = (cluster.members[index].task, width(index) as f64);
        let patience = patience(task, platform).0 as f64;
        let others = all.at(task.deadline) - Line::of(task).at(task.deadline);
        let turns = cpus * turns::time_in(task.deadline, platform);
        others + turns.min(withheld as f64 * patience) >= cpus * patience
    };
    let mut urgent: Vec<usize> = (0..cluster.members.len()).filter(can_be_urgent).collect();
    let stranded =
        |&index: &usize| !rescues_urgent(platform.policy) || urgent.len() + withheld > width(index);
    match urgent.iter().rposition(stranded) {
        None => Ok(urgent),
        Some(position) => {
            let member = urgent.remove(position);
            Err(Doubt { member, rivals: urgent, withheld: withheld.min(width(member)) })
        }
    }
}
