//! How long one turn of rt-app's work loop takes on this machine.
//!
//! rt-app's own calibration takes many seconds and keeps one CPU busy. CPUs that share a core, a
//! power budget or an emulator are slower together, so this keeps as many busy as the run will.
//! They may differ too, and the slowest counts, so that `run` takes no longer than it says.

use anyhow::{Context, Result};

use super::log::{self, Row};
use super::plan::Plan;
use super::process::Process;
use super::script::Script;
use super::session::START_LIMIT;
use crate::cpus::CpuSet;
use crate::time::Span;
use crate::workload;

/// Nanoseconds a turn on the slowest CPU, with as many CPUs busy as `plan` has threads.
pub fn measure(plan: &Plan) -> Result<f64> {
    let cpus: CpuSet = plan.cpus.iter().take(plan.members.len()).collect();
    let probe = probe(cpus)?;
    let script = Script {
        threads: probe.members.iter().map(|one| (one, one.program.phases[0].class)).collect(),
        lead: Span::ZERO,
        limit: None,
        // With this value `runtime` reads the clock once in a thousand turns.
        calibration: 32,
        lock_pages: false,
        pi_enabled: false,
        mem_buffer_size: None,
    };
    let process = Process::start(&script, false)?;
    process.finish(START_LIMIT)?;
    let mut logs = Vec::new();
    for (index, member) in probe.members.iter().enumerate() {
        logs.push(log::rows(&process.log(&member.key, index))?.collect());
    }
    slowest_turn(&logs).context("rt-app logged nothing")
}

/// The others speed up once a thread has finished, so their later passes do not count. Each
/// thread's median leaves out the passes that were preempted.
fn slowest_turn(logs: &[Vec<Row>]) -> Option<f64> {
    let first_finish = logs.iter().filter_map(|rows| Some(rows.last()?.end)).min()?;
    let median = |rows: &Vec<Row>| {
        let together = rows.iter().filter(|row| row.end <= first_finish);
        let turn = |row: &Row| row.took.0 as f64 / row.loops.max(1) as f64;
        let mut turns: Vec<f64> = together.map(turn).collect();
        turns.sort_by(f64::total_cmp);
        turns.get(turns.len().saturating_sub(1) / 2).copied()
    };
    logs.iter().filter_map(median).reduce(f64::max)
}

/// One thread on each CPU, which spins through short passes.
fn probe(cpus: CpuSet) -> Result<Plan> {
    let task = |cpu| format!("'probe{cpu}': {{'cpus': [{cpu}], 'loop': 100, 'runtime': 500}},");
    let text = format!("{{'tasks': {{{}}}}}", String::from_iter(cpus.iter().map(task)));
    let file = workload::parse(&text)?.rt_app.context("the probe is no rt-app file")?;
    Ok(Plan::new(&file, None, cpus)?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::Instant;

    #[test]
    fn the_slowest_cpu_counts_while_all_are_busy() {
        let log = |turns: &[i64]| {
            let mut end = Instant::ZERO;
            let row = |&turn: &i64| {
                end += Span(turn);
                Row { loops: 1, took: Span(turn), end, ..Row::default() }
            };
            turns.iter().map(row).collect()
        };
        let slow_then_alone = log(&[30, 90, 30, 10, 10, 10, 10, 10]);
        assert_eq!(slowest_turn(&[log(&[15; 10]), slow_then_alone]), Some(30.0));
    }
}
