//! Whether a set of tasks will meet its deadlines: guaranteed, infeasible, or unproven.
//!
//! Tasks that share no CPU cannot delay each other, so each `cluster` is judged alone: by the
//! necessary conditions in `capacity` and `interval`, then by the sound tests in `guarantee`.

mod advice;
mod capacity;
mod cluster;
pub mod flow;
mod guarantee;
mod interval;
mod place;
mod review;
#[cfg(test)]
pub mod tests;

use serde::Serialize;

pub use self::advice::advise;
use self::cluster::Cluster;
pub use self::guarantee::doubt;
pub use self::place::{Admit, Domain, Placement, place_by};
pub use self::review::{Review, Standing, examine};
use crate::cpus::CpuSet;
use crate::error::BadInput;
use crate::lanes::Costs;
use crate::policy::Policy;
use crate::time::Span;
use crate::workload::Task;

/// The laxity at which the scheduler treats a job as having none, unless told otherwise.
pub const DEFAULT_MARGIN: Span = Span::micros(300);
/// The fraction of each CPU that untagged work keeps, unless the scheduler is told otherwise.
pub const DEFAULT_UNTAGGED_SHARE: f64 = 0.05;

/// Reads a share that is given as a percentage, `5` or `5%`, into a fraction.
pub fn parse_share(text: &str) -> Result<f64, BadInput> {
    match text.trim().trim_end_matches('%').parse::<f64>() {
        Ok(percent) if (0.0..100.0).contains(&percent) => Ok(percent / 100.0),
        _ => Err(BadInput("give a percentage from 0 to below 100, such as 5".into())),
    }
}

/// The CPUs of one scheduling domain, and how they are scheduled.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Platform {
    pub cpus: CpuSet,
    pub policy: Policy,
    pub margin: Span,
    /// A fraction, from 0 up to but not including 1.
    pub untagged_share: f64,
}

impl Platform {
    /// `cpus` under `policy`, with the scheduler's defaults.
    #[cfg(test)]
    pub fn new(cpus: CpuSet, policy: Policy) -> Self {
        Self { cpus, policy, margin: DEFAULT_MARGIN, untagged_share: DEFAULT_UNTAGGED_SHARE }
    }

    pub fn costs(&self) -> Costs {
        Costs::new(self.margin, self.untagged_share)
    }
}

/// From best to worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Verdict {
    /// A sound test passes.
    Guaranteed,
    /// Neither of the others.
    Unproven,
    /// A necessary condition fails.
    Infeasible,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Assessment {
    pub verdict: Verdict,
    /// Names the task at fault, if there is one. Task names are not escaped.
    pub reason: String,
}

/// Judges `tasks` on `platform`. A guarantee also covers jobs that finish early, and periodic
/// tasks whose releases come later than their periods allow.
pub fn assess(tasks: &[Task], platform: &Platform) -> Assessment {
    let clusters = cluster::split(tasks.iter(), platform.cpus);
    judge(&clusters, platform, |cluster| {
        capacity::check(cluster, platform).and_then(|()| interval::check(cluster))
    })
}

/// The worst verdict among `clusters`, where `necessary` says why one is infeasible.
fn judge(
    clusters: &[Cluster],
    platform: &Platform,
    necessary: impl Fn(&Cluster) -> Result<(), String>,
) -> Assessment {
    if let Err(reason) = clusters.iter().try_for_each(necessary) {
        return Assessment { verdict: Verdict::Infeasible, reason };
    }
    let mut reasons: Vec<String> = Vec::new();
    for cluster in clusters {
        match guarantee::prove(cluster, platform) {
            Ok(reason) if reasons.contains(&reason) => {}
            Ok(reason) => reasons.push(reason),
            Err(reason) => return Assessment { verdict: Verdict::Unproven, reason },
        }
    }
    let reason = match reasons.as_slice() {
        [] => "there is no real-time thread".into(),
        [only] => only.clone(),
        _ => format!("each of the {} groups of tasks that share CPUs passes", clusters.len()),
    };
    Assessment { verdict: Verdict::Guaranteed, reason }
}

/// The long-run share of one CPU that `task` takes. A one-off job takes none.
fn utilisation(task: &Task) -> f64 {
    task.period.map_or(0.0, |period| task.wcet.ratio(period))
}

/// How many tasks a reason names.
const NAMED: usize = 3;

/// `CPU 1` or `CPUs 0-3`.
fn named(cpus: CpuSet) -> String {
    format!("CPU{} {cpus}", if cpus.len() == 1 { "" } else { "s" })
}
