//! How soon a job runs: after its release, and after its zero-laxity timer expires.

use std::collections::HashMap;
use std::thread;

use anyhow::{Result, ensure};
use nix::sys::prctl::set_timerslack;
use nix::unistd::gettid;
use scx_llzl::clock::{burn, now, sleep_until};
use scx_llzl::cpus::CpuSet;
use scx_llzl::policy::Policy;
use scx_llzl::run::table::{self, JobSample, Options, ThreadRecord, pin};
use scx_llzl::run::{Loading, Under};
use scx_llzl::runtime::{Engine, control};
use scx_llzl::sys::sched::{Class, THIS_THREAD, set_class};
use scx_llzl::tag::Tag;
use scx_llzl::time::{Instant, Span};
use scx_llzl::trace::{Event, Reader, Record};
use scx_llzl::workload::Task;

use super::task::periodic_task;
use crate::bench::{Bench, micros};
use crate::contender::{BPFLAND, Contender, DEADLINE, FAIR, FIFO, FLOOR, OURS, USER};
use crate::program::Program;
use crate::spinners::Spinners;

/// Near the golden section of a 4 ms tick, so that even a short spell meets every phase of it.
const PERIOD: Span = Span::micros(2473);

pub fn run(bench: &Bench) {
    bench.each(&[OURS, DEADLINE, FIFO, FAIR, BPFLAND, FLOOR, USER], |contender| {
        bench.load(contender, bench.loading(), |_| {
            after_release(bench, contender, "idle")?;
            after_release(bench, contender, "hogs")?;
            match contender {
                Contender::Ours(..) | DEADLINE => beside_jobs(bench, contender),
                _ => Ok(()),
            }
        })?;
        match contender {
            Contender::Ours(_, engine) => after_timer(bench, contender, engine),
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
    let spells = all.iter().map(spell).collect::<Result<_>>()?;
    bench.record(contender, case, 0.0, &figures(case, spells)?);
    Ok(())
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

/// A 100 Hz loop in a program with a long job for each CPU. Only releases that find them all at work count.
fn beside_jobs(bench: &Bench, contender: Contender) -> Result<()> {
    let (ms, cpus) = (Span::millis, bench.cpus.len());
    let long = |number| periodic_task(number, Span::ZERO, ms(140), ms(200), ms(138));
    let short = periodic_task(cpus, ms(3), ms(2), ms(10), ms(1));
    let workload = Vec::from_iter((0..cpus).map(long).chain([short])).into();
    let record = Program::of(&workload, ms(bench.size(4000, 400))).run(bench.exec(contender))?;
    let (long, short) = record.threads.split_at(cpus);
    let is_at_work = |thread: &ThreadRecord, time| {
        thread.jobs.iter().any(|job| (job.start..job.finish).contains(&time))
    };
    let jobs = short[0].jobs.iter().filter(|job| long.iter().all(|it| is_at_work(it, job.grid)));
    let delays = Vec::from_iter(jobs.clone().map(JobSample::start_delay));
    let mut values = figures("jobs", vec![delays])?;
    if let Contender::Ours(..) = contender {
        let margin = control::status()?.margin_ns;
        let waited = jobs.filter(|job| job.start_delay() > margin);
        let in_vain = waited.clone().filter(|job| long.iter().all(|it| is_at_work(it, job.start)));
        values.extend([("waited", waited.count() as f64), ("in_vain", in_vain.count() as f64)]);
    }
    bench.record(contender, "jobs", 0.0, &values);
    Ok(())
}

/// Long jobs hold every CPU, so that under `llzl` a short one runs only when its timer preempts one of them.
fn after_timer(bench: &Bench, contender: Contender, engine: Engine) -> Result<()> {
    let plain = Contender::Ours(Policy::Llzl, engine);
    let (ms, cpus) = (Span::millis, bench.cpus.len());
    let long = |number| periodic_task(number, Span::ZERO, ms(60), ms(100), ms(59));
    let short = periodic_task(cpus, ms(1), ms(1), Span::micros(4003), Span::micros(300));
    let tasks: Vec<Task> = (0..cpus).map(long).chain([Task { deadline: ms(3), ..short }]).collect();
    let workload = tasks.into();
    let trace = tempfile::NamedTempFile::new()?;
    let loading = Loading { trace: Some(trace.path().into()), ..bench.loading() };
    let options = Options::new(ms(bench.size(4000, 300)));
    bench.load(plain, loading, |_| {
        table::run_scenario(&workload, plain.under(), &options).map(drop)
    })?;
    let reader = Reader::open(trace.path())?;
    let margin = reader.header().margin;
    let records: Vec<Record> = reader.collect::<Result<_, _>>()?;
    bench.record(contender, "timer", 0.0, &figures("timer", vec![timer_delays(&records, margin)])?);
    Ok(())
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
fn figures(case: &str, mut spells: Vec<Vec<Span>>) -> Result<Vec<(&'static str, f64)>> {
    ensure!(spells.iter().all(|delays| !delays.is_empty()), "the case '{case}' gave no sample");
    spells.iter_mut().for_each(|delays| delays.sort_unstable());
    let percentiles = |rank: usize| {
        spells.iter().map(move |delays| micros(delays[(delays.len() * rank).div_ceil(100) - 1]))
    };
    let mean = |rank| percentiles(rank).sum::<f64>() / spells.len() as f64;
    Ok(vec![
        ("samples", spells.iter().map(Vec::len).sum::<usize>() as f64),
        ("median", mean(50)),
        ("p99", mean(99)),
        ("max", percentiles(100).fold(0.0, f64::max)),
    ])
}
