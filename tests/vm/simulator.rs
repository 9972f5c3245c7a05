//! `sim` foretells which threads miss and which overrun on a kernel.

use scx_llzl::policy::Policy;
use scx_llzl::run::Under;
use scx_llzl::run::table::{Options, run_scenario};
use scx_llzl::sim::{Settings, Simulation};
use scx_llzl::time::Span;
use scx_llzl::trace::{Event, Record};
use scx_llzl::workload::parse;

use crate::harness::{Lab, Test};
use crate::support::{DEFAULTS, margin, ms};
use crate::test;

const DURATION: Span = ms(240);

pub fn tests() -> Vec<Test> {
    let tests = [
        test!(agrees_on_overruns_and_what_savings_cover),
        test!(agrees_on_jitter_waits_and_chains),
    ];
    tests.map(|test| test.everywhere().shared(DEFAULTS)).into()
}

/// Whether each task ever missed, and whether it ever overran. The counts must agree too, but for a job
/// or two that end at the edge of a budget or a deadline.
#[track_caller]
fn agreed(table: &str) -> Vec<(bool, bool)> {
    let workload = parse(table).unwrap();
    let settings = Settings { margin: margin(), duration: Some(DURATION), ..Settings::new(2) };
    let mut overruns = vec![0; workload.tasks.len()];
    let mut count = |record: Record| {
        if let Event::Overrun { tid, .. } = record.event {
            overruns[tid as usize - 1] += 1;
        }
    };
    let simulation = Simulation::new(&workload.tasks, &settings).seed(workload.seed);
    let outcome = simulation.trace(&mut count).run(Policy::LlzlPlus);
    let foretold = Vec::from_iter(outcome.tasks.iter().filter_map(|it| it.missed).zip(overruns));

    let under = Under::Policy(Policy::LlzlPlus);
    let record = run_scenario(&workload, under, &Options::new(DURATION)).unwrap();
    let overruns = record.threads.iter().map(|thread| thread.listed.as_ref().unwrap().overruns);
    let seen = Vec::from_iter(record.outcome.tasks.iter().filter_map(|it| it.missed).zip(overruns));
    println!("misses and overruns: {foretold:?} in sim, and {seen:?} here");

    let who = |counts: &[(u64, u64)]| Vec::from_iter(counts.iter().map(|it| (it.0 > 0, it.1 > 0)));
    assert_eq!(who(&foretold), who(&seen));
    let are_close =
        |(a, b): (&(u64, u64), &(u64, u64))| a.0.abs_diff(b.0).max(a.1.abs_diff(b.1)) <= 2;
    assert!(foretold.iter().zip(&seen).all(are_close));
    who(&seen)
}

const CLEAN: (bool, bool) = (false, false);

/// The long jobs leave no CPU for ordinary work. `varying` overruns, and keeps its deadlines on savings alone.
fn agrees_on_overruns_and_what_savings_cover(_: &Lab) {
    let table = "name,release,wcet,actual,bcet,deadline,period
        long0,0,250ms,240ms,,2s,
        long1,1ms,250ms,240ms,,2s,
        greedy,2ms,4ms,12ms,,20ms,20ms
        varying,3ms,8ms,10ms,1ms,30ms,30ms
        honest,4ms,4ms,3ms,,20ms,20ms";
    assert_eq!(agreed(table), [CLEAN, CLEAN, (true, true), (false, true), CLEAN]);
}

/// `slow` waits past each deadline, and `act` needs more than its tag says.
fn agrees_on_jitter_waits_and_chains(_: &Lab) {
    let table = "name,release,wcet,actual,deadline,period,jitter,wait,follows
        long0,0,50ms,48ms,120ms,120ms,,,
        long1,1ms,50ms,48ms,120ms,120ms,,,
        shaky,2ms,3ms,2ms,15ms,15ms,2ms,,
        slow,3ms,2ms,1ms,8ms,20ms,,10ms,
        sense,4ms,2ms,1ms,20ms,30ms,,,
        act,4ms,2ms,21ms,20ms,30ms,,,sense";
    assert_eq!(agreed(table), [CLEAN, CLEAN, CLEAN, (true, false), CLEAN, (true, true)]);
}
