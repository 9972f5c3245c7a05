//! How soon a job runs: after its release, and after its zero-laxity timer expires.

use std::collections::HashMap;
use std::thread;

use anyhow::{Result, ensure};
use nix::sys::prctl::set_timerslack;
use nix::unistd::gettid;
use scx_llzl::clock::{burn, now, sleep_until};
use scx_llzl::cpus::CpuSet;
use scx_llzl::run::table::{self, Options, pin};
use scx_llzl::run::{Loading, Under};
use scx_llzl::runtime::control;
use scx_llzl::sys::sched::{Class, THIS_THREAD, set_class};
use scx_llzl::tag::Tag;
use scx_llzl::time::{Instant, Span};
use scx_llzl::trace::{Event, Reader, Record};
use scx_llzl::workload::Task;

use super::task::periodic_task;
use crate::bench::{Bench, micros};
use crate::contender::{BPFLAND, Contender, DEADLINE, FAIR, FIFO, FLOOR, OURS, USER};
use crate::spinners::Spinners;

/// Near the golden section of a 4 ms tick, so that even a short spell meets every phase of it.
const PERIOD: Span = Span::micros(2473);

pub fn run(bench: &Bench) {
    bench.each(&[OURS, DEADLINE, FIFO, FAIR, BPFLAND, FLOOR, USER], |contender| {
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

/// CPUs differ, and the lab's threefold when all are busy. So the thread has a spell on each.
fn after_release(bench: &Bench, contender: Contender, case: &str) -> Result<()> {
    let jobs = bench.size(1000, 100) / bench.cpus.len().min(4) as i64;
    let all = bench.cpus;
    let spell = |cpu| {
        let start = now() + Span::millis(30);
        let spinners = (case == "hogs").then(|| Spinners::start(all, start, start + PERIOD * jobs));
        let thread = thread::spawn(move || {
            settle_on(cpu, all, contender.under())?;
            Ok((0..jobs).map(|index| delay_of_job(start + PERIOD * index)).collect())
        });
        let delays: Result<Vec<Span>> = thread.join().expect("the thread does not panic");
        spinners.map(Spinners::turns);
        delays
    };
    record(bench, contender, case, all.iter().map(spell).collect::<Result<_>>()?)
}

/// Puts this thread under a scheduler, with `cpu` as its last CPU and free to use `all`.
fn settle_on(cpu: usize, all: CpuSet, under: Under) -> Result<()> {
    let tag = Tag::new(Span::millis(1), PERIOD, None)?;
    set_timerslack(1)?;
    pin(THIS_THREAD, CpuSet::from_iter([cpu]))?;
    if let Under::Policy(_) = under {
        control::tag(&[gettid().as_raw()], tag)?;
        sleep_until(now() + PERIOD * 2);
    }
    pin(THIS_THREAD, all)?;
    match under {
        Under::Deadline => set_class(THIS_THREAD, Class::Deadline(tag))?,
        Under::Fifo => set_class(THIS_THREAD, Class::Fifo(1))?,
        _ => {}
    }
    Ok(())
}

fn delay_of_job(release: Instant) -> Span {
    sleep_until(release);
    let delay = now() - release;
    burn(Span::micros(50));
    delay
}

/// Long jobs hold every CPU, so that a short one runs only when its timer preempts one of them. They leave
/// room for it in a lane, or it would have no allowance to wait through.
fn after_timer(bench: &Bench, contender: Contender) -> Result<()> {
    let (ms, cpus) = (Span::millis, bench.cpus.len());
    let long = |number| periodic_task(number, Span::ZERO, ms(60), ms(100), ms(59));
    let short = periodic_task(cpus, ms(1), ms(1), Span::micros(4003), Span::micros(300));
    let tasks: Vec<Task> = (0..cpus).map(long).chain([Task { deadline: ms(3), ..short }]).collect();
    let workload = tasks.into();
    let trace = tempfile::NamedTempFile::new()?;
    let loading = Loading { trace: Some(trace.path().into()), ..bench.loading() };
    let options = Options::new(ms(bench.size(4000, 300)));
    bench.load(contender, loading, |_| {
        table::run_scenario(&workload, contender.under(), &options).map(drop)
    })?;
    let reader = Reader::open(trace.path())?;
    let margin = reader.header().margin;
    let records: Vec<Record> = reader.collect::<Result<_, _>>()?;
    record(bench, contender, "timer", vec![timer_delays(&records, margin)])
}

/// For each preemption that a timer has just led to, the time from its expiry to the job's start.
fn timer_delays(records: &[Record], margin: Span) -> Vec<Span> {
    let mut last_timer: Option<(Instant, Span)> = None;
    let mut chosen = HashMap::new();
    let mut delays = Vec::new();
    for &Record { time, ref event } in records {
        match *event {
            Event::Timer { lateness, .. } => last_timer = Some((time, lateness)),
            Event::Preempt { tid, .. } => {
                let own = last_timer.filter(|&(fired, _)| time - fired < margin);
                chosen.extend(own.map(|(fired, lateness)| (tid, fired - lateness)));
            }
            Event::Start { tid, .. } => delays.extend(chosen.remove(&tid).map(|at| time - at)),
            _ => {}
        }
    }
    delays
}

/// Each percentile is the mean of the spells' own, as a pool of unlike spells has no steady median.
fn record(
    bench: &Bench,
    contender: Contender,
    case: &str,
    mut spells: Vec<Vec<Span>>,
) -> Result<()> {
    ensure!(spells.iter().all(|delays| !delays.is_empty()), "the case '{case}' gave no sample");
    spells.iter_mut().for_each(|delays| delays.sort_unstable());
    let percentiles = |rank: usize| {
        spells.iter().map(move |delays| micros(delays[(delays.len() * rank).div_ceil(100) - 1]))
    };
    let mean = |rank| percentiles(rank).sum::<f64>() / spells.len() as f64;
    let values = [
        ("samples", spells.iter().map(Vec::len).sum::<usize>() as f64),
        ("median", mean(50)),
        ("p99", mean(99)),
        ("max", percentiles(100).fold(0.0, f64::max)),
    ];
    bench.record(contender, case, 0.0, &values);
    Ok(())
}
