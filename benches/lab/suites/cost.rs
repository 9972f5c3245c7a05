//! The CPU time that scheduling costs for each job.
//!
//! Schedulers book their own time in different places, so none of their accounts is used. Empty
//! jobs run beside a spinner on every CPU, and the cost is the work that the spinners lose.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use libbpf_rs::query::ProgInfoIter;
use scx_llzl::clock;
use scx_llzl::cpus::CpuSet;
use scx_llzl::run::table::{self, Options};
use scx_llzl::time::{Instant, Span};
use scx_llzl::workload::Task;

use super::task::periodic_task;
use crate::bench::{Bench, micros};
use crate::contender::{BPFLAND, Contender, DEADLINE, FAIR, FIFO, FLOOR, OURS, USER};
use crate::spinners::Spinners;
use crate::sysctl;

/// The mean time between two releases, whatever the number of threads.
pub const SPACING: Span = Span::millis(1);
const WCET: Span = Span::micros(600);

/// Released one by one, jobs find the queue empty. Released together, they fill it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Releases {
    Spread,
    Together,
}

pub fn run(bench: &Bench) {
    bench.each_loaded(&[OURS, DEADLINE, FIFO, FAIR, BPFLAND, FLOOR, USER], |contender| {
        let span = bench.size(Span::millis(500), Span::millis(100));
        let speed = |cpus| {
            let from = clock::now() + Span::millis(20);
            Spinners::start(cpus, from, from + span).turns() / micros(span)
        };
        let one_cpu: CpuSet = bench.cpus.iter().take(1).collect();
        let (one, all) = (speed(one_cpu), speed(bench.cpus));
        let scales = matches!(contender, Contender::Ours(..) | DEADLINE);
        for level in bench.levels(if scales { &[100.0, 1000.0] } else { &[100.0] }) {
            for (case, releases) in [("spread", Releases::Spread), ("together", Releases::Together)]
            {
                let lost = |from: Instant, to: Instant| {
                    all * micros(to - from) - Spinners::start(bench.cpus, from, to).turns()
                };
                let (lost, jobs) = beside_empty_jobs(contender, level as usize, releases, lost)?;
                let (sleeps, preemptions) = switches(contender, level as usize, releases)?;
                let values =
                    [("cost", lost / one / jobs), ("sleeps", sleeps), ("preemptions", preemptions)];
                bench.record(contender, case, level, &values);
                if contender == OURS {
                    profile(bench, case, releases, level)?;
                }
            }
        }
        Ok(())
    });
}

fn empty_tasks(threads: usize, releases: Releases) -> Vec<Task> {
    let period = SPACING * threads as i64;
    let offset = |number| if releases == Releases::Spread { SPACING * number } else { Span::ZERO };
    let task = |number| periodic_task(number, offset(number as i64), WCET, period, Span::ZERO);
    (0..threads).map(task).collect()
}

/// How often a thread sleeps between two jobs, and is preempted. One that slept less would look cheap.
fn switches(contender: Contender, threads: usize, releases: Releases) -> Result<(f64, f64)> {
    let workload = empty_tasks(threads, releases).into();
    let options = Options::new(SPACING * threads as i64 * 2);
    let record = table::run_scenario(&workload, contender.under(), &options)?;
    let sleeps: u64 = record.threads.iter().map(|thread| thread.sleeps).sum();
    Ok((sleeps as f64 / threads as f64, record.outcome.preemptions as f64 / threads as f64))
}

/// Runs `threads` threads whose jobs do nothing, and `observe` over whole periods that are neither
/// the first nor the last. Returns what it found, and the number of jobs in its window.
pub fn beside_empty_jobs<T>(
    contender: Contender,
    threads: usize,
    releases: Releases,
    observe: impl Fn(Instant, Instant) -> T,
) -> Result<(T, f64)> {
    let period = SPACING * threads as i64;
    let window = period * (Span::millis(500).0 / period.0).max(1);
    let tasks = empty_tasks(threads, releases);
    let mut found = None;
    let options = Options::new(period + window + period);
    let measured = table::run_observed(&tasks.into(), contender.under(), &options, &mut |start| {
        let from = start + period - SPACING / 4;
        found = Some(observe(from, from + window));
    })?;
    ensure!(measured.refused == 0, "{} threads were refused", measured.refused);
    ensure!(measured.outcome.missed == Some(0), "empty jobs of {threads} threads were late");
    Ok((found.expect("a run that succeeds is observed"), window.ratio(SPACING)))
}

/// The calls and run time of each BPF program. Counting them costs time too, so it is a run apart.
fn profile(bench: &Bench, case: &str, releases: Releases, level: f64) -> Result<()> {
    let _counting = sysctl::set("bpf_stats_enabled", "1")?;
    let counts_at = |time| {
        clock::sleep_until(time);
        let counts = |program: libbpf_rs::query::ProgramInfo| {
            let name = program.name.to_string_lossy().into_owned();
            ((program.id, name), (program.run_cnt, program.run_time_ns))
        };
        ProgInfoIter::default().map(counts).collect::<BTreeMap<_, _>>()
    };
    // Reading the counts takes a while, and must be over before the first release.
    let early = Span::millis(20);
    let both = |from: Instant, to: Instant| {
        let spinners = Spinners::start(bench.cpus, from - early, to - early);
        let counts = (counts_at(from - early), counts_at(to - early));
        spinners.turns();
        counts
    };
    let ((before, after), jobs) = beside_empty_jobs(OURS, level as usize, releases, both)?;
    for (program, (calls, nanos)) in after {
        let (earlier_calls, earlier_nanos) = before.get(&program).copied().unwrap_or_default();
        let (calls, time) = ((calls - earlier_calls) as f64, (nanos - earlier_nanos) as f64 / 1e3);
        if calls > 0.0 {
            let values = [("calls", calls / jobs), ("call", time / calls), ("bpf", time / jobs)];
            bench.record(OURS, &format!("{case}: {}", program.1), level, &values);
        }
    }
    Ok(())
}
