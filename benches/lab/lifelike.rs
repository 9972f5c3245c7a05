//! Lifelike programs, and holding our scheduler's counts against the threads' own.

use std::fmt::Write;

use anyhow::Result;
use scx_llzl::experiment::generate::Lifelike;
use scx_llzl::misses::Misses;
use scx_llzl::outcome::TaskOutcome;
use scx_llzl::run::table::Record;
use scx_llzl::runtime::control::TaggedThread;
use scx_llzl::time::Span;

use super::program::Program;

/// At least three periods of every thread.
const DURATION: Span = Span::millis(600);
pub const LOADS: [f64; 4] = [0.3, 0.5, 0.7, 0.85];

/// Program number `index` of those that `seed` gives.
pub fn generate(cpus: usize, load: f64, seed: u64, index: u64) -> Result<Program> {
    let workload = Lifelike::new(cpus, load).generate(seed, index)?;
    Ok(Program::of(&workload, DURATION).with_quirks(seed << 32 | index))
}

/// Each thread whose counts in `list` are not its own, and by how many jobs and misses. Where they are
/// said not to be known, only a miss too many is wrong.
fn errors(record: &Record) -> impl Iterator<Item = (&TaskOutcome, &TaggedThread, u64)> {
    record.outcome.tasks.iter().zip(&record.threads).filter_map(|(own, thread)| {
        let listed = thread.listed.as_ref()?;
        let error = match listed.missed {
            Misses { sure, unclear: 0 } => {
                listed.jobs.abs_diff(own.jobs) + sure.abs_diff(own.missed?)
            }
            Misses { sure, .. } => sure.saturating_sub(own.missed?),
        };
        (error > 0).then_some((own, listed, error))
    })
}

/// By how many jobs and misses `list` differs from the threads, summed without cancelling.
pub fn miscounted(record: &Record) -> u64 {
    errors(record).map(|(.., error)| error).sum()
}

/// How many threads' counts are said not to be known.
pub fn unknown(record: &Record) -> usize {
    let listed = record.threads.iter().filter_map(|thread| thread.listed.as_ref());
    listed.filter(|listed| listed.missed.unclear > 0).count()
}

/// Each thread that missed or was miscounted.
pub fn describe(record: &Record) -> Result<String> {
    let mut text = String::new();
    for (own, thread) in record.outcome.tasks.iter().zip(&record.threads) {
        let Some(TaggedThread { tag, overruns, .. }) = &thread.listed else { continue };
        let late = thread.jobs.iter().enumerate().filter(|(_, job)| job.response() > tag.deadline);
        for (number, job) in late.take(3) {
            let (start, by) = (job.start - job.grid, job.response() - tag.deadline);
            write!(text, "{} ({} in {}, {overruns} overruns): ", own.name, tag.wcet, tag.period)?;
            writeln!(text, "job {number} started after {start}, and was {by} late")?;
        }
    }
    for (own, TaggedThread { jobs, missed, .. }, _) in errors(record) {
        let (name, late) = (&own.name, own.missed.unwrap_or_default());
        writeln!(text, "{name} missed {late} of {}; `list` has {missed} of {jobs}", own.jobs)?;
    }
    Ok(text)
}
