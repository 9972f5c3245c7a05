//! A guarantee belongs to a thread, whatever its neighbours do.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::soundness::sets;
use super::*;
use crate::sim::{Settings, Simulation};
use crate::workload::{Habits, Workload, parse};

fn findings(table: &str, policy: Policy) -> Review {
    examine(&parse(table).unwrap(), &platform(1, policy))
}

fn guaranteed(table: &str, policy: Policy) -> Vec<bool> {
    findings(table, policy).standings.iter().map(|standing| standing.guaranteed).collect()
}

#[test]
fn in_an_overload_only_the_threads_that_demand_a_guarantee_have_one() {
    let table = "name,wcet,period,deadline,guarantee
greedy,8ms,10ms,10ms,
first,5ms,10ms,10ms,yes
second,5ms,10ms,10ms,yes
small,1ms,10ms,10ms,yes
";
    assert_eq!(guaranteed(table, Policy::LlzlPlus), [false, true, false, true]);
    assert_eq!(guaranteed(table, Policy::Edf), [false; 4]);
}

#[test]
fn a_wait_or_an_overrun_costs_only_its_own_thread_the_guarantee() {
    let table = "name,wcet,period,deadline,wait,actual,bcet
waits,1ms,10ms,10ms,2ms,,
overruns,1ms,10ms,10ms,,3ms,
varies,1ms,10ms,10ms,,,100us
";
    assert_eq!(guaranteed(table, Policy::LlzlPlus), [false, false, true]);
    assert_eq!(guaranteed(table, Policy::Edf), [false; 3]);
}

#[test]
fn the_allowance_shown_is_within_the_cap_and_only_for_llzl_plus() {
    let table = "name,wcet,period,deadline,allowance\na,1ms,10ms,10ms,2ms\nb,1ms,90ms,90ms,\n";
    let allowances =
        |policy| [0, 1].map(|index| findings(table, policy).standings[index].allowance);
    let [capped, free] = allowances(Policy::LlzlPlus);
    assert!(capped == Some(Span::millis(2)) && free > Some(Span::millis(60)), "{free:?}");
    assert_eq!(allowances(Policy::Llzl), [None; 2]);
}

#[test]
fn no_change_of_times_is_said_to_guarantee_a_thread_that_waits() {
    let table = "name,wcet,period,deadline,wait\na,6ms,10ms,10ms,1ms\nb,6ms,10ms,10ms,\n";
    let reason = findings(table, Policy::LlzlPlus).assessment.reason;
    assert!(reason.contains("; the declared times would pass on 2 CPUs"), "{reason}");
}

/// Threads of which about half have some habit that no proof covers, with times in nanoseconds.
fn unruly(rng: &mut ChaCha8Rng, cpus: usize) -> Workload {
    let one_offs = [0.0, 0.0, 0.8][rng.random_range(0..3)];
    let mut threads: Vec<Task> = Vec::new();
    for index in 0..cpus * rng.random_range(2..7) {
        let period = rng.random_range(10..120);
        let deadline = rng.random_range(period / 2..=period);
        let mut task = Task {
            release: Instant(rng.random_range(0..200)),
            wcet: Span(rng.random_range(1..=deadline * 3 / 4)),
            deadline: Span(deadline),
            period: (!rng.random_bool(one_offs)).then_some(Span(period)),
            cpus: rng.random_bool(0.2).then(|| CpuSet::from_mask(rng.random_range(1..1 << cpus))),
            ..job("t", 0, 0, 0)
        };
        let mut habits = Habits { guarantee: rng.random_bool(0.7), ..Habits::default() };
        let time = Span(rng.random_range(1..period));
        match rng.random_range(0..10) {
            0 => habits.jitter = time * 2,
            1 => (habits.wait, habits.waits) = (time + Span(3), rng.random_range(1..4)),
            2 => task.actual = Some(task.wcet + time),
            3 if index > 0 && task.period.is_some() => habits.follows = Some(index - 1),
            4 => habits.bcet = Some(Span(1)),
            5 => habits.allowance = Some(time / 4),
            _ => {}
        }
        threads.push(Task { habits, ..task });
    }
    threads.into()
}

#[test]
fn no_guaranteed_thread_misses_beside_threads_that_jitter_wait_follow_or_overrun() {
    let mut beside_misses = 0;
    for seed in 0..sets() * 5 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let cpus = rng.random_range(1..=3);
        let (mut workload, duration) = (unruly(&mut rng, cpus), Some(Span(2000)));
        (workload.seed, workload.duration) = (seed, duration);
        let standings = examine(&workload, &ideal(cpus, Policy::LlzlPlus)).standings;
        let settings = Settings { duration, ..Settings::new(cpus) };
        let outcome = Simulation::new(&workload.tasks, &settings).seed(seed).run(Policy::LlzlPlus);
        for (standing, task) in standings.iter().zip(&outcome.tasks) {
            assert!(!standing.guaranteed || task.missed == Some(0), "seed {seed}: {workload:#?}");
        }
        let any_guaranteed = standings.iter().any(|standing| standing.guaranteed);
        beside_misses += u64::from(any_guaranteed && outcome.missed != Some(0));
    }
    assert!(beside_misses > sets(), "{beside_misses}");
}
