//! Misses and preemptions on seeded task sets.

use anyhow::{Result, ensure};
use scx_llzl::experiment::generate::{Aperiodic, Lifelike, Periodic};
use scx_llzl::outcome::Outcome;
use scx_llzl::policy::Policy;
use scx_llzl::run::table::{self, DEFAULT_HEADROOM, JobSample, Options, Record};
use scx_llzl::run::{Loading, Under};
use scx_llzl::sim;
use scx_llzl::time::Span;
use scx_llzl::workload::{Task, Workload};

use crate::bench::{Bench, micros};
use crate::contender::{BPFLAND, Contender, DEADLINE, FAIR, FIFO, OURS, PARTITIONED, USER};
use crate::program::Program;
use crate::sysctl;

/// Three hyperperiods.
const DURATION: Span = Span::millis(600);
/// Long enough for late work to pile up, as it does in a lasting overload.
const OVERLOAD_DURATION: Span = Span::millis(1200);
/// The paper's unit of time. A set of 100 jobs lasts about 2,500 of them.
const TICK: Span = Span::micros(500);
const APERIODIC_SETS: u64 = 12;
const TASKS_PER_CPU: usize = 4;
/// Unused WCET is slack that hides a margin which is too small, so that suite leaves little.
const TIGHT_HEADROOM: Span = Span::micros(150);

pub fn periodic(bench: &Bench) {
    bench.each_loaded(&[OURS, DEADLINE, PARTITIONED, FIFO, FAIR, BPFLAND], |contender| {
        if contender == DEADLINE {
            check_light_load(bench)?;
        }
        let loads = bench.levels(&[0.6, 0.8, 0.9, 0.95]);
        loads.into_iter().try_for_each(|load| periodic_sets(bench, contender, load, 20, DURATION))
    });
}

pub fn overload(bench: &Bench) {
    bench.each_loaded(&[OURS, DEADLINE, PARTITIONED, FIFO, FAIR, BPFLAND], |contender| {
        let limited = matches!(contender, DEADLINE | FIFO);
        let _admit_all = limited.then(|| sysctl::set("sched_rt_runtime_us", "-1")).transpose()?;
        let loads = bench.levels(&[1.1]);
        loads
            .into_iter()
            .try_for_each(|load| periodic_sets(bench, contender, load, 8, OVERLOAD_DURATION))
    });
}

/// Any periods and phases, jitter, and from half of the WCET to all of it.
pub fn lifelike(bench: &Bench) {
    bench.each_loaded(&[OURS, DEADLINE, PARTITIONED, FIFO], |contender| {
        for load in bench.levels(&[0.7, 0.85]) {
            let mut generator = Lifelike::new(bench.cpus.len(), load);
            generator.independent = true;
            for set in bench.sets(10) {
                let mut program = generator.generate(bench.settings.seed, set)?;
                for task in &mut program.tasks {
                    task.habits.bcet = Some(task.wcet / 2);
                    task.actual = Some(task.wcet - DEFAULT_HEADROOM.min(task.wcet / 2));
                }
                run_scenario(bench, contender, load, set, &program, DURATION)?;
            }
        }
        Ok(())
    });
}

pub fn margin(bench: &Bench) {
    bench.each(&[OURS, USER], |contender| {
        // The middle one is about what each engine and kernel measures for itself on four vCPUs.
        let margins = if contender == USER {
            [1000.0, 1500.0, 2000.0]
        } else if scx_llzl::runtime::preflight::Machine::this().is_preempt_rt() {
            [300.0, 800.0, 1600.0]
        } else {
            [50.0, 300.0, 800.0]
        };
        for level in bench.levels(&margins) {
            let loading = Loading { margin: Some(Span::micros(level as i64)), ..bench.loading() };
            bench.load(contender, loading, |_| {
                bench.sets(4).try_for_each(|set| {
                    let tasks = periodic_set(bench, 0.9, set, TIGHT_HEADROOM)?;
                    run_set(bench, contender, level, set, &tasks, DURATION)
                })
            })?;
        }
        Ok(())
    });
}

pub fn aperiodic(bench: &Bench) {
    let mut sets = Vec::new();
    for load in bench.levels(&[0.5, 0.6, 0.7]) {
        let generator = Aperiodic { cpus: bench.cpus.len(), tick: TICK, ..Aperiodic::paper(load) };
        for set in bench.sets(APERIODIC_SETS) {
            let tasks = generator.generate(bench.settings.seed, set);
            let tasks = with_headroom(bench, tasks, DEFAULT_HEADROOM);
            let ideal = sim::Settings::new(bench.cpus.len());
            let simulated = sim::simulate(&tasks, Policy::LlzlPlus, &ideal);
            bench.record("simulator", "", load, &counts(set, &[&simulated], 0));
            sets.push((load, set, tasks));
        }
    }
    bench.each_loaded(&[OURS, DEADLINE, FIFO, FAIR, BPFLAND], |contender| {
        sets.iter().try_for_each(|(load, set, tasks)| {
            run_set(bench, contender, *load, *set, tasks, sim::default_duration(tasks))
        })
    });
}

/// SCHED_DEADLINE throttles a job that overruns by a hair. If it misses here, the headroom is too
/// small for this machine, and no comparison with it would be fair.
fn check_light_load(bench: &Bench) -> Result<()> {
    for set in 0..bench.size(3, 1) {
        let tasks = periodic_set(bench, 0.25, set, DEFAULT_HEADROOM)?;
        let outcome =
            table::run_scenario(&tasks.into(), Under::Deadline, &Options::new(DURATION))?.outcome;
        ensure!(
            outcome.missed == Some(0),
            "SCHED_DEADLINE misses deadlines at load 0.25, so comparing with it would be unfair; quieten the machine, or raise --headroom"
        );
    }
    Ok(())
}

fn periodic_sets(
    bench: &Bench,
    contender: Contender,
    load: f64,
    sets: u64,
    duration: Span,
) -> Result<()> {
    eprintln!("  load {load}");
    bench.sets(sets).try_for_each(|set| {
        let tasks = periodic_set(bench, load, set, DEFAULT_HEADROOM)?;
        run_set(bench, contender, load, set, &tasks, duration)
    })
}

fn periodic_set(bench: &Bench, load: f64, set: u64, headroom: Span) -> Result<Vec<Task>> {
    let cpus = bench.cpus.len();
    let generator = Periodic { cpus, tasks: TASKS_PER_CPU * cpus, ..Periodic::baseline(load) };
    Ok(with_headroom(bench, generator.generate(bench.settings.seed, set)?, headroom))
}

/// Gives even the shortest job the whole headroom, which `run` would not.
fn with_headroom(bench: &Bench, mut tasks: Vec<Task>, own: Span) -> Vec<Task> {
    let headroom = bench.settings.headroom.unwrap_or(own);
    for task in &mut tasks {
        task.actual = Some((task.wcet - headroom).max(Span::micros(1)));
    }
    tasks
}

fn run_set(
    bench: &Bench,
    contender: Contender,
    level: f64,
    set: u64,
    tasks: &[Task],
    duration: Span,
) -> Result<()> {
    run_scenario(bench, contender, level, set, &tasks.to_vec().into(), duration)
}

fn run_scenario(
    bench: &Bench,
    contender: Contender,
    level: f64,
    set: u64,
    workload: &Workload,
    duration: Span,
) -> Result<()> {
    let is_periodic = workload.tasks.iter().all(|task| task.period.is_some());
    let parts = match contender {
        Contender::Ours(..) | DEADLINE if is_periodic => {
            vec![Program::of(workload, duration).run(bench.exec(contender))?]
        }
        _ => contender.run(workload, bench.cpus, &Options::new(duration))?,
    };
    let outcomes = Vec::from_iter(parts.iter().map(|part| &part.outcome));
    let mut values = counts(set, &outcomes, parts.iter().map(|part| part.refused).sum());
    values.extend(timing(workload, &parts));
    values.push(("burned", burned(workload) / bench.cpus.len() as f64));
    bench.record(contender, "", level, &values);
    Ok(())
}

fn counts(set: u64, parts: &[&Outcome], refused: usize) -> Vec<(&'static str, f64)> {
    let sum = |count: fn(&Outcome) -> u64| parts.iter().copied().map(count).sum::<u64>() as f64;
    let missed: Option<u64> = parts.iter().map(|part| part.missed).sum();
    let lateness = parts.iter().map(|part| part.max_lateness_ns).max().unwrap_or_default();
    vec![
        ("set", set as f64),
        ("clean", f64::from(missed == Some(0))),
        ("jobs", sum(|part| part.jobs)),
        ("missed", missed.map_or(f64::NAN, |missed| missed as f64)),
        ("preemptions", sum(|part| part.preemptions)),
        ("migrations", sum(|part| part.migrations)),
        ("max_lateness", micros(lateness)),
        ("refused", refused as f64),
    ]
}

/// The jobs' response times added up, each as a part of its deadline. And the start jitter, which is
/// the spread of a thread's delays from release to start, of the median thread.
fn timing(workload: &Workload, parts: &[Record]) -> [(&'static str, f64); 2] {
    let (mut responses, mut jitters) = (0.0, Vec::new());
    for (outcome, thread) in
        parts.iter().flat_map(|part| part.outcome.tasks.iter().zip(&part.threads))
    {
        let task = workload.tasks.iter().find(|task| task.name == outcome.name);
        let deadline = task.expect("each thread is a task's").deadline;
        responses += thread.jobs.iter().map(|job| job.response().ratio(deadline)).sum::<f64>();
        let delay = |percent| thread.percentile(percent, JobSample::start_delay);
        jitters.extend(delay(100.0).zip(delay(0.0)).map(|(longest, shortest)| longest - shortest));
    }
    jitters.sort_unstable();
    [
        ("responses", responses),
        ("jitter", jitters.get(jitters.len() / 2).copied().map_or(f64::NAN, micros)),
    ]
}

/// How many CPUs the periodic tasks keep busy, on average.
fn burned(workload: &Workload) -> f64 {
    let share = |task: &Task| {
        let most = task.actual?;
        Some((most + task.habits.bcet.unwrap_or(most).min(most)).ratio(task.period? * 2))
    };
    workload.tasks.iter().map(share).sum::<Option<f64>>().unwrap_or(f64::NAN)
}
