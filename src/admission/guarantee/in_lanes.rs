//! The test for `llzl-plus`: every task has a place in the [`lanes`].

use crate::admission::cluster::Cluster;
use crate::admission::{Platform, named, utilisation};
use crate::lanes::{self, Need};
use crate::workload::Task;

pub fn prove(cluster: &Cluster, platform: &Platform) -> Result<String, String> {
    match lanes::all_fit(cluster.tasks(), cluster.cpus, platform.costs()) {
        true => Ok("every task has a lane that keeps its deadlines".into()),
        false => Err(doubt(cluster.tasks(), &Platform { cpus: cluster.cpus, ..*platform })),
    }
}

/// Why `tasks` do not all have lanes on the platform's CPUs.
pub fn doubt<'a>(tasks: impl Iterator<Item = &'a Task>, platform: &Platform) -> String {
    let costs = platform.costs();
    let (mut load, mut densest) = (0.0, None::<&Task>);
    let density = |task: &Task| task.wcet.ratio(task.deadline);
    for task in tasks {
        if !Need::of(task, platform.cpus, false).fits_alone(&costs) {
            let (name, laxity) = (&task.name, task.deadline - task.wcet);
            let margin = platform.margin;
            return format!(
                "{name} has {laxity} of laxity, too little for the margin ({margin}) and the cost of a job"
            );
        }
        load += utilisation(task) + task.period.map_or(0.0, |period| costs.job.ratio(period));
        densest = densest.filter(|other| density(other) >= density(task)).or(Some(task));
    }
    let room = (1.0 - costs.kernel_share - costs.untagged_share) * platform.cpus.len() as f64;
    let cpus = named(platform.cpus);
    match densest {
        Some(task) if load <= room => {
            let Task { name, wcet, deadline, .. } = task;
            format!(
                "no lanes on {cpus} keep every deadline; the hardest to fit is {name}, with {wcet} in {deadline}"
            )
        }
        _ => format!(
            "with the cost of their jobs the tasks need {:.1}% of a CPU, and the lanes on {cpus} have {:.1}%",
            load * 100.0,
            room * 100.0
        ),
    }
}
