//! The density bound for global EDF (Goossens, Funk and Baruah): `Σδ ≤ m - (m - 1)·max δ`.
//!
//! It serves EDZL too: while EDF finishes every job a margin early, no waiting job becomes
//! urgent, and the two policies do the same.

use super::{turns, work};
use crate::admission::Platform;
use crate::admission::cluster::Cluster;
use crate::policy::Policy;
use crate::time::Span;

/// Lets a sum that is exactly at the bound pass, whatever its rounding.
const ROUNDING: f64 = 1.0 + 1e-14;

pub fn passes(cluster: &Cluster, platform: &Platform) -> bool {
    if !matches!(platform.policy, Policy::Edf | Policy::Edzl) || !cluster.is_uniform {
        return false;
    }
    let (mut total, mut most, mut shortest) = (0.0, 0.0, Span::LONGEST);
    for task in cluster.tasks() {
        // Every deadline moves by the same margin, which leaves their order as it was.
        let deadline = task.deadline - platform.margin;
        total += task.wcet.ratio(deadline);
        most = task.wcet.ratio(deadline).max(most);
        shortest = shortest.min(deadline);
    }
    let cpus = cluster.cpus.len() as f64;
    let spare = cpus * ROUNDING - (cpus - 1.0) * most - total;
    // The proof counts the work in a window no shorter than a deadline. Turns add to that work.
    let work = |window| work::total(cluster.tasks().map(|task| (task, task.deadline)), window);
    spare >= cpus * turns::time_in(shortest, platform) / shortest.0 as f64
        || (spare >= 0.0 && spare >= turns::cpus_at_once(work, platform) as f64)
}
