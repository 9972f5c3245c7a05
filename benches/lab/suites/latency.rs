//! How soon a job runs: after its release, and after its zero-laxity timer expires.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use scx_llzl::policy::Reason;
use scx_llzl::run::Loading;
use scx_llzl::run::table::{self, Options};
use scx_llzl::time::{Instant, Span};
use scx_llzl::trace::{Event, Reader, Record};
use scx_llzl::workload::Task;

use super::periodic_task;
use crate::bench::{Bench, micros};
use crate::contender::{BPFLAND, Contender, DEADLINE, FAIR, FIFO, OURS, USER};
use crate::spinners::Spinners;

/// No multiple of the tick, so that releases fall at every phase of it.
const PERIOD: Span = Span::micros(2003);
/// Timers that fired longer ago than this did not cause a preemption.
const RECENT: usize = 32;

pub fn run(bench: &Bench) {
    bench.each(&[OURS, DEADLINE, FIFO, FAIR, BPFLAND, USER], |contender| {
        bench.load(contender, bench.loading(), |_| {
            after_release(bench, contender, "idle")?;
            after_release(bench, contender, "hogs")
        })?;
        match contender {
            Contender::Ours(..) => after_timer(bench, contender),
            _ => Ok(()),
        }
    });
}

fn after_release(bench: &Bench, contender: Contender, case: &str) -> Result<()> {
    let task = periodic_task(0, Span::ZERO, Span::millis(1), PERIOD, Span::micros(50));
    let duration = PERIOD * bench.size(1000, 100);
    let options = Options { job_log: true, ..Options::new(duration) };
    let measured = table::run_observed(&[task], contender.under(), &options, |start| {
        if case == "hogs" {
            Spinners::start(bench.cpus, start, start + duration).turns();
        }
    })?;
    let delays = measured.jobs.iter().flatten().map(|job| job.start - job.release);
    record(bench, contender, case, delays.collect())
}

/// Long jobs hold every CPU, so that a short one runs only when its timer preempts one of them.
fn after_timer(bench: &Bench, contender: Contender) -> Result<()> {
    let (ms, cpus) = (Span::millis, bench.cpus.len());
    let long = |number| periodic_task(number, Span::ZERO, ms(75), ms(100), ms(74));
    let short = periodic_task(cpus, ms(1), ms(1), Span::micros(4003), Span::micros(300));
    let tasks: Vec<Task> = (0..cpus).map(long).chain([Task { deadline: ms(3), ..short }]).collect();
    let trace = tempfile::NamedTempFile::new()?;
    let loading = Loading { trace: Some(trace.path().into()), ..bench.loading() };
    let options = Options::new(ms(bench.size(4000, 300)));
    bench
        .load(contender, loading, |_| table::run(&tasks, contender.under(), &options).map(drop))?;
    let reader = Reader::open(trace.path())?;
    let margin = reader.header().margin;
    let records: Vec<Record> = reader.collect::<Result<_, _>>()?;
    record(bench, contender, "timer", timer_delays(&records, margin))
}

/// For each zero-laxity preemption, the time from its timer's expiry to the job's start. Its timer
/// is the one that was set closest to the instant at which the job's laxity reached the margin.
fn timer_delays(records: &[Record], margin: Span) -> Vec<Span> {
    let mut expiries: Vec<Instant> = Vec::new();
    let mut chosen = HashMap::new();
    let mut delays = Vec::new();
    for &Record { time, ref event } in records {
        match *event {
            Event::Timer { lateness, .. } => expiries.push(time - lateness),
            Event::Preempt { tid, laxity, reason: Reason::ZeroLaxity, .. } => {
                let due = time + laxity - margin;
                let recent = expiries.iter().rev().take(RECENT);
                let closest = recent.min_by_key(|&&expiry| (expiry - due).0.abs());
                // If some other event got there before the timer, count from when it was due.
                let own = closest.filter(|&&expiry| (expiry - due).0.abs() < margin.0);
                chosen.insert(tid, own.copied().unwrap_or(due));
            }
            Event::Start { tid, .. } => delays.extend(chosen.remove(&tid).map(|at| time - at)),
            _ => {}
        }
    }
    delays
}

fn record(bench: &Bench, contender: Contender, case: &str, mut delays: Vec<Span>) -> Result<()> {
    ensure!(!delays.is_empty(), "the case '{case}' gave no sample");
    delays.sort_unstable();
    let percentile = |rank: usize| micros(delays[(delays.len() * rank).div_ceil(100) - 1]);
    let values = [
        ("samples", delays.len() as f64),
        ("median", percentile(50)),
        ("p99", percentile(99)),
        ("max", percentile(100)),
    ];
    bench.record(contender, case, 0.0, &values);
    Ok(())
}
