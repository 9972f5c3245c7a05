//! Running a lifelike program, and holding our scheduler's counts against the threads' own.

use std::io::Write;

use anyhow::Result;
use scx_llzl::outcome::TaskOutcome;
use scx_llzl::run::Under;
use scx_llzl::run::table::{Options, Record, run_scenario};
use scx_llzl::runtime::control::TaggedThread;
use scx_llzl::time::Span;
use scx_llzl::workload::{Workload, write_table};

/// At least three periods of every thread.
const DURATION: Span = Span::millis(600);
pub const LOADS: [f64; 4] = [0.3, 0.5, 0.7, 0.85];

pub fn run(program: &Workload, under: Under) -> Result<Record> {
    run_scenario(program, under, &Options::new(DURATION))
}

/// Each thread whose counts in `list` are not its own, and by how many jobs and misses.
fn errors(record: &Record) -> impl Iterator<Item = (&TaskOutcome, &TaggedThread, u64)> {
    record.outcome.tasks.iter().zip(&record.threads).filter_map(|(own, thread)| {
        let listed = thread.listed.as_ref()?;
        let error = listed.jobs.abs_diff(own.jobs) + listed.missed.abs_diff(own.missed?);
        (error > 0).then_some((own, listed, error))
    })
}

/// By how many jobs and misses `list` differs from the threads, summed without cancelling.
pub fn miscounted(record: &Record) -> u64 {
    errors(record).map(|(.., error)| error).sum()
}

/// The program's table, and each thread that missed or was miscounted.
pub fn describe(program: &Workload, record: &Record) -> Result<String> {
    let mut text = Vec::new();
    write_table(&program.tasks, &mut text)?;
    for own in record.outcome.tasks.iter().filter(|own| own.missed != Some(0)) {
        writeln!(text, "{} missed {:?} of {}", own.name, own.missed, own.jobs)?;
    }
    for (own, TaggedThread { jobs, missed, .. }, _) in errors(record) {
        writeln!(
            text,
            "{} had {} jobs; `list` has {jobs}, and {missed} missed",
            own.name, own.jobs
        )?;
    }
    Ok(String::from_utf8(text)?)
}
