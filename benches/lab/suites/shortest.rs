//! The shortest period that each scheduler sustains at load 0.7.

use scx_llzl::run::table::Options;
use scx_llzl::time::Span;

use super::task::periodic_task;
use crate::bench::Bench;
use crate::contender::{BPFLAND, DEADLINE, FAIR, FIFO, OURS, PARTITIONED, USER};

const PERIODS: [f64; 12] =
    [10e3, 7e3, 5e3, 3e3, 2e3, 1.5e3, 1e3, 700.0, 500.0, 300.0, 200.0, 100.0];
const TASKS_PER_CPU: usize = 4;
/// Thousandths of a CPU that each task burns, and that it declares. The four on a CPU burn 0.7, and
/// declare 0.88, which SCHED_DEADLINE still admits.
const WORK: i64 = 175;
const DECLARED: i64 = 220;

/// Half the tasks have the period and half twice that. It falls until a job misses.
pub fn run(bench: &Bench) {
    bench.each_loaded(&[OURS, DEADLINE, PARTITIONED, FIFO, FAIR, BPFLAND, USER], |contender| {
        for level in bench.levels(&PERIODS) {
            let shortest = Span::micros(level as i64);
            let task = |number: usize| {
                let period = shortest * (1 + number as i64 % 2);
                let share = |thousandths| period * thousandths / 1000;
                periodic_task(number, Span::ZERO, share(DECLARED), period, share(WORK))
            };
            let threads = (0..TASKS_PER_CPU * bench.cpus.len()).map(task);
            let workload = Vec::from_iter(threads).into();
            let options = Options::new(shortest * bench.size(100, 20));
            let parts = contender.run(&workload, bench.cpus, &options)?;
            let missed = parts.iter().filter_map(|part| part.outcome.missed).sum::<u64>() as f64;
            let clean = missed == 0.0 && parts.iter().all(|part| part.refused == 0);
            bench.record(contender, "", level, &[("clean", clean.into()), ("missed", missed)]);
            if !clean {
                break;
            }
        }
        Ok(())
    });
}
