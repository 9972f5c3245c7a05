//! The shortest period that each scheduler sustains at load 0.7.

use scx_llzl::run::table::{self, Options};
use scx_llzl::time::Span;

use super::task::periodic_task;
use crate::bench::Bench;
use crate::contender::{BPFLAND, DEADLINE, FAIR, FIFO, OURS, USER};

const PERIODS: [f64; 12] =
    [10e3, 7e3, 5e3, 3e3, 2e3, 1.5e3, 1e3, 700.0, 500.0, 300.0, 200.0, 100.0];
const TASKS_PER_CPU: usize = 4;
/// Thousandths of a CPU that each task burns, and that it declares. The four on a CPU burn 0.7, and
/// declare 0.88, which SCHED_DEADLINE still admits.
const WORK: i64 = 175;
const DECLARED: i64 = 220;

/// Half the tasks have the period and half twice that. It falls until a job misses.
pub fn run(bench: &Bench) {
    bench.each_loaded(&[OURS, DEADLINE, FIFO, FAIR, BPFLAND, USER], |contender| {
        for level in bench.levels(&PERIODS) {
            let shortest = Span::micros(level as i64);
            let task = |number: usize| {
                let period = shortest * (1 + number as i64 % 2);
                let share = |thousandths| period * thousandths / 1000;
                periodic_task(number, Span::ZERO, share(DECLARED), period, share(WORK))
            };
            let tasks: Vec<_> = (0..TASKS_PER_CPU * bench.cpus.len()).map(task).collect();
            let options = Options::new(shortest * bench.size(100, 20));
            let measured = table::run(&tasks, contender.under(), &options)?;
            let clean = measured.outcome.missed == Some(0) && measured.refused == 0;
            let missed = measured.outcome.missed.unwrap_or_default() as f64;
            bench.record(contender, "", level, &[("clean", clean.into()), ("missed", missed)]);
            if !clean {
                break;
            }
        }
        Ok(())
    });
}
