//! Lanes: the demand test, the packing, and a search for a guaranteed job that misses.

mod demand;
mod packing;
mod search;
mod speed;

use super::*;
use crate::sim::tests::job;

/// A thread that may use any of `cpus` CPUs. The times are in milliseconds.
fn need(wcet: i64, deadline: i64, period: i64, cpus: usize) -> Need {
    let [wcet, deadline, period] = [wcet, deadline, period].map(Span::millis);
    Need { wcet, deadline, period, cpus: CpuSet::first(cpus), insists: false }
}

fn task(need: &Need) -> Task {
    let Need { wcet, deadline, period, cpus, .. } = *need;
    Task { wcet, deadline, period: Some(period), cpus: Some(cpus), ..job("t", 0, 0, 0) }
}

fn ideal() -> Costs {
    Costs::new(Span::ZERO, 0.0)
}
