//! What the scheduler's own process uses: memory, and wake-ups with and without jobs.

use anyhow::{Context, Result};
use procfs::process::Process;
use scx_llzl::clock;
use scx_llzl::time::{Instant, Span};

use super::cost::{Releases, beside_empty_jobs};
use crate::bench::{Bench, micros};
use crate::contender::{OURS, USER};

pub fn run(bench: &Bench) {
    bench.each(&[OURS, USER], |contender| {
        let began = clock::now();
        bench.load(contender, bench.loading(), |pid| {
            let load = clock::now() - began;
            let pid = pid.context("this scheduler has no process")?;
            let agent = Process::new(pid.cast_signed())?;
            for level in bench.levels(&[100.0, 1000.0]) {
                let from = clock::now() + Span::millis(200);
                let idle = wake_ups(&agent, from, from + Span::secs(1))?;
                let observe = |from, to| Ok((wake_ups(&agent, from, to)?, agent.status()?));
                let (found, jobs): (Result<_>, _) =
                    beside_empty_jobs(contender, level as usize, Releases::Spread, observe)?;
                let (busy, status) = found?;
                let megabytes = |kb: Option<u64>| kb.map_or(f64::NAN, |kb| kb as f64 * 1024e-6);
                let values = [
                    ("resident_mb", megabytes(status.vmrss)),
                    ("peak_mb", megabytes(status.vmhwm)),
                    ("idle_wake_ups_a_second", idle),
                    ("wake_ups_a_job", busy / jobs),
                    ("load", micros(load)),
                ];
                bench.record(contender, "", level, &values);
            }
            Ok(())
        })
    });
}

/// How often the agent's threads went back to sleep between two instants.
fn wake_ups(agent: &Process, from: Instant, to: Instant) -> Result<f64> {
    let count_at = |time| -> Result<f64> {
        clock::sleep_until(time);
        let statuses = agent.tasks()?.flatten().filter_map(|task| task.status().ok());
        Ok(statuses.filter_map(|status| status.voluntary_ctxt_switches).sum::<u64>() as f64)
    };
    let before = count_at(from)?;
    Ok(count_at(to)? - before)
}
