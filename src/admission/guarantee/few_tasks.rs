//! No more tasks than CPUs.
//!
//! Then no more jobs wait than CPUs are withheld, so all the waiting in a window adds up to at
//! most the turns in it. That pool can make only so many jobs urgent, and push only so much work
//! into any one window.

use super::{patience, rescues_urgent, turns, work};
use crate::admission::Platform;
use crate::admission::cluster::Cluster;
use crate::time::Span;

pub fn passes(cluster: &Cluster, platform: &Platform) -> bool {
    let (count, cpus) = (cluster.members.len(), cluster.cpus.len());
    if count > cpus || !cluster.is_uniform {
        return false;
    }
    let longest = cluster.tasks().map(|task| task.deadline).max().unwrap_or_default();
    let pool = cpus as f64 * turns::time_in(longest, platform);
    let prompt = || cluster.tasks().map(|task| (task, task.wcet + platform.margin));
    let withheld = turns::cpus_at_once(|window| work::total(prompt(), window) + pool, platform);

    let mut patiences: Vec<Span> = cluster.tasks().map(|task| patience(task, platform)).collect();
    patiences.sort_unstable();
    let mut left = pool;
    let exhausted = |patience: &&Span| {
        left -= patience.0 as f64;
        left >= 0.0
    };
    let urgent = patiences.iter().take_while(exhausted).count();
    let withheld = withheld.min(cpus);
    count + withheld <= cpus || (rescues_urgent(platform.policy) && urgent + withheld <= cpus)
}
