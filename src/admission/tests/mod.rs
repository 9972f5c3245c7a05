//! Admission as a whole: worked cases, placement, and soundness against the simulator.

mod advice;
mod placement;
pub(crate) mod soundness;
mod standings;
mod turns;
mod verdicts;

use super::*;
use crate::sim::tests::job;
use crate::time::Instant;

const WITHOUT_LANES: [Policy; 4] = [Policy::Llzl, Policy::Edzl, Policy::Edf, Policy::Llf];

/// A periodic task, with times in milliseconds.
fn task(name: &str, wcet: i64, deadline: i64, period: i64) -> Task {
    Task { period: Some(Span::millis(period)), ..job(name, 0, wcet, deadline) }
}

fn pinned(cpus: &str, task: Task) -> Task {
    Task { cpus: Some(cpus.parse().unwrap()), ..task }
}

fn copies(count: usize, task: Task) -> Vec<Task> {
    (0..count).map(|n| Task { name: format!("{}{n}", task.name), ..task.clone() }).collect()
}

fn platform(cpus: usize, policy: Policy) -> Platform {
    let defaults = Platform::new(CpuSet::first(cpus), policy);
    Platform { margin: Span::micros(300), ..defaults }
}

fn ideal(cpus: usize, policy: Policy) -> Platform {
    Platform { margin: Span::ZERO, untagged_share: 0.0, ..platform(cpus, policy) }
}
