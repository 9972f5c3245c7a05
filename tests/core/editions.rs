//! Threads with the lanes that admission grants do not miss, while others come and go and every
//! edition packs them anew. host/editions.h is the other end.

use std::sync::OnceLock;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use scx_llzl::cpus::CpuSet;
use scx_llzl::policy::Policy;
use scx_llzl::sim::{Settings, Simulation};
use scx_llzl::time::{Instant, Span};
use scx_llzl::trace::{Event, Record};
use scx_llzl::workload::Task;

use crate::host::{Host, Tallies};

const SEEDS: u64 = 100;
const EDITIONS: usize = 16;
const MARGIN: Span = Span::micros(200);
/// How far past its budget a leg ends: `leeway()` in src/bpf/core/job/budget.h.
const LEEWAY: Span = Span(MARGIN.0 / 4);

#[derive(Clone, Copy, Default)]
struct Leg {
    budget: i64,
    deadline: i64,
    allowance: i64,
    lane: i64,
}

/// Each task's legs. Grants are private, so they are read off the terms of the simulator's first jobs.
fn legs(tasks: &[Task], cpus: usize) -> Vec<Vec<Leg>> {
    let mut legs: Vec<Vec<Leg>> = vec![Vec::new(); tasks.len()];
    // When each job would end, if it ran on from its last start.
    let mut ends = vec![0; tasks.len()];
    let mut sink = |Record { time, event }| match event {
        Event::Start { tid, remaining, .. } => {
            ends[tid as usize - 1] = (time + remaining).0;
        }
        Event::Terms { tid, terms, .. } => {
            let index = tid as usize - 1;
            let (Task { wcet, deadline, .. }, legs) = (&tasks[index], &mut legs[index]);
            let Some(booking) = terms.booking else { return };
            if legs.last().is_some_and(|leg| leg.deadline == booking.deadline.0) {
                return;
            }
            if let Some(first) = legs.first_mut() {
                first.budget -= ends[index] - time.0 + LEEWAY.0;
            }
            let allowance = (*deadline - *wcet - booking.reserve).0;
            let lane = booking.lane as i64;
            legs.push(Leg { budget: wcet.0, deadline: booking.deadline.0, allowance, lane });
        }
        _ => {}
    };
    let settings = Settings { margin: MARGIN, duration: Some(Span(1)), ..Settings::new(cpus) };
    Simulation::new(tasks, &settings).trace(&mut sink).run(Policy::LlzlPlus);
    legs
}

fn any_task(rng: &mut ChaCha8Rng, cpus: usize, utilisation: f64) -> Task {
    let period = Span::millis(rng.random_range(3..=12));
    let wcet =
        Span((period.0 as f64 * (utilisation * rng.random_range(0.5..1.5)).min(0.85)) as i64);
    let shorter = Span(rng.random_range(0..(period - wcet).0 / 2));
    let deadline = if rng.random_bool(0.2) { period - shorter } else { period };
    let mask = if rng.random_bool(0.15) { rng.random_range(1..1 << cpus) } else { (1 << cpus) - 1 };
    let (period, cpus) = (Some(period), Some(CpuSet::from_mask(mask)));
    Task {
        name: String::new(),
        release: Instant::ZERO,
        wcet,
        deadline,
        period,
        cpus,
        actual: None,
        ..Task::default()
    }
}

/// One seed's input, and how many of its grants are split between two lanes.
fn script(seed: u64) -> (Vec<i64>, usize) {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let cpus = rng.random_range(1..=4);
    let count = rng.random_range(cpus + 2..=3 * cpus + 1);
    let utilisation = cpus as f64 / count as f64;
    let tasks = Vec::from_iter((0..count).map(|_| any_task(&mut rng, cpus, utilisation)));
    let period = |task: &Task| task.period.unwrap_or_default().0;
    let mut numbers = vec![cpus as i64, MARGIN.0, count as i64, EDITIONS as i64];
    for task in &tasks {
        let mask = task.cpus.unwrap_or_default().iter().map(|cpu| 1 << cpu).sum();
        numbers.extend([task.wcet.0, task.deadline.0, period(task), mask]);
    }
    let mut splits = 0;
    for _ in 0..EDITIONS {
        let present = Vec::from_iter((0..count).filter(|_| rng.random_bool(0.8)));
        let all = legs(&Vec::from_iter(present.iter().map(|&index| tasks[index].clone())), cpus);
        for (index, task) in tasks.iter().enumerate() {
            let Ok(place) = present.binary_search(&index) else {
                numbers.extend([0; 10]);
                continue;
            };
            let legs = &all[place];
            let limit = legs.last().map_or((task.deadline - task.wcet).0 / 2, |leg| leg.allowance);
            numbers.extend([limit, period(task)]);
            for leg in [0, 1].map(|index| legs.get(index).copied().unwrap_or_default()) {
                numbers.extend([leg.budget, leg.deadline, leg.allowance, leg.lane]);
            }
            splits += usize::from(legs.len() > 1);
        }
    }
    (numbers, splits)
}

fn input() -> String {
    let (scripts, splits): (Vec<_>, Vec<_>) = (0..SEEDS).map(script).unzip();
    assert!(splits.iter().sum::<usize>() >= 20, "too few threads are split: {splits:?}");
    let line =
        |script: &Vec<i64>| Vec::from_iter(script.iter().map(i64::to_string)).join(" ") + "\n";
    scripts.iter().map(line).collect()
}

pub fn run(host: &Host) -> Result<Tallies, String> {
    static INPUT: OnceLock<String> = OnceLock::new();
    host.trial("editions", SEEDS, INPUT.get_or_init(input))
}

#[test]
fn threads_with_lanes_do_not_miss_across_editions() {
    let tallies = run(Host::sound()).unwrap();
    tallies.expect("guaranteed jobs", 40 * SEEDS);
    tallies.expect("editions", 10 * SEEDS);
}
