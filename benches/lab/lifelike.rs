//! Running a lifelike program, and holding our scheduler's counts against the threads' own.

use anyhow::Result;
use scx_llzl::run::Under;
use scx_llzl::run::table::{Options, Record, run_scenario};
use scx_llzl::time::Span;
use scx_llzl::workload::Scenario;

/// At least three periods of every thread.
const DURATION: Span = Span::millis(600);
pub const LOADS: [f64; 4] = [0.3, 0.5, 0.7, 0.85];

pub fn run(program: &Scenario, under: Under) -> Result<Record> {
    run_scenario(program, under, &Options::new(DURATION))
}

/// By how many jobs and misses `list` differs from the threads, summed without cancelling.
pub fn miscounted(record: &Record) -> u64 {
    let threads = record.outcome.tasks.iter().zip(&record.threads);
    let errors = threads.filter_map(|(own, thread)| {
        let listed = thread.listed.as_ref()?;
        Some(listed.jobs.abs_diff(own.jobs) + listed.missed.abs_diff(own.missed?))
    });
    errors.sum()
}
