//! Threads with ordinary habits, while long jobs hold every CPU. SCHED_DEADLINE keeps their deadlines.

#[path = "../../benches/lab/lifelike.rs"]
mod lifelike;
#[path = "../../benches/lab/program/mod.rs"]
pub mod program;

use std::path::Path;

use scx_llzl::policy::Policy;
use scx_llzl::run::Under;
use scx_llzl::run::table::{Options, Record, available_cpus, run_scenario};
use scx_llzl::runtime::Engine;
use scx_llzl::time::Span;
use scx_llzl::workload::{Workload, parse};

use crate::harness::{Kernel, Lab, Test};
use crate::support::{DEFAULTS, PLAIN_LLZL, ms};
use crate::test;

const OURS: Under = Under::Policy(Policy::LlzlPlus);

pub fn tests() -> Vec<Test> {
    let on_each = [
        test!(early_and_late_wake_ups_cost_no_deadline),
        test!(a_wait_midway_costs_no_deadline).in_short_set(),
        test!(the_end_of_a_pipeline_is_in_time),
    ];
    let mut tests = Vec::from(on_each.map(|test| test.everywhere().shared(DEFAULTS)));
    tests.push(test!(a_pipeline_whose_end_waits_is_in_time_from_the_start).shared(DEFAULTS));
    let lifelike = || test!(what_sched_deadline_keeps_is_kept).shared(DEFAULTS);
    tests.push(lifelike().kernels(&[Kernel::Latest]).and_long().all_kernels());
    let counts = [
        test!(jobs_and_misses_are_counted_as_the_thread_sees_them).shared(DEFAULTS),
        test!(the_papers_policy_counts_them_too).shared(PLAIN_LLZL),
    ];
    tests.extend(counts.map(|test| test.both_engines().and_long().everywhere()));
    tests
}

/// The table's times are for the kernel engine, and grow with the user engine's margin.
fn scaled(lab: &Lab, table: &str, duration: Span) -> (Workload, Options) {
    let factor = if lab.engine == Engine::User { 4 } else { 1 };
    let mut workload = parse(table).unwrap();
    for task in &mut workload.tasks {
        let habits = &mut task.habits;
        let own = [&mut task.wcet, &mut task.deadline, &mut habits.jitter, &mut habits.wait];
        let optional = task.period.iter_mut().chain(&mut task.actual);
        own.into_iter().chain(optional).for_each(|time| *time = *time * factor);
        task.release.0 *= factor;
    }
    // A quarter of the jobs, each four times as long, still meet a long job on every CPU.
    (workload, Options::new(duration))
}

#[track_caller]
fn assert_counted(record: &Record) {
    let (wrong, jobs) = (lifelike::miscounted(record), record.outcome.jobs);
    assert!(wrong * 50 <= jobs, "{}", lifelike::describe(record).unwrap());
}

#[track_caller]
fn assert_kept(lab: &Lab, table: &str, duration: Span) {
    let (workload, options) = scaled(lab, table, duration);
    let [peer, ours] =
        [Under::Deadline, OURS].map(|under| run_scenario(&workload, under, &options).unwrap());
    // PREEMPT_RT's polled timers interrupt SCHED_DEADLINE's threads too, and use up their runtime.
    assert!(peer.outcome.missed == Some(0) || lab.kernel == Kernel::Rt, "{:#?}", peer.outcome);
    assert_eq!((ours.outcome.missed, ours.refused), (Some(0), 0), "{:#?}", ours.outcome);
    assert_counted(&ours);
    assert_eq!(lifelike::unknown(&ours), 0);
}

fn early_and_late_wake_ups_cost_no_deadline(lab: &Lab) {
    let table = "name,release,wcet,actual,deadline,period,jitter
        long0,0,60ms,58ms,100ms,100ms,
        long1,1ms,60ms,58ms,100ms,100ms,
        loop,2ms,3ms,2500us,10ms,10ms,600us";
    assert_kept(lab, table, ms(300));
}

fn a_wait_midway_costs_no_deadline(lab: &Lab) {
    let table = "name,wcet,actual,deadline,period,wait
        long0,21ms,20ms,50ms,50ms,
        long1,21ms,20ms,50ms,50ms,
        bus,300us,200us,1ms,1ms,450us";
    assert_kept(lab, table, ms(200));
}

fn the_end_of_a_pipeline_is_in_time(lab: &Lab) {
    let table = "name,release,wcet,actual,deadline,period,follows
        long0,0,60ms,58ms,100ms,100ms,
        long1,1ms,60ms,58ms,100ms,100ms,
        sense,2ms,2ms,1500us,20ms,20ms,
        plan,2ms,2ms,1500us,20ms,20ms,sense
        act,2ms,2ms,1500us,20ms,20ms,plan";
    assert_kept(lab, table, ms(300));
}

/// The head must leave time for that wait from its second job, when it has its first allowance.
fn a_pipeline_whose_end_waits_is_in_time_from_the_start(lab: &Lab) {
    let table = "name,release,wcet,actual,deadline,period,wait,follows
        long0,0,60ms,58ms,100ms,100ms,,
        long1,1ms,60ms,58ms,100ms,100ms,,
        sense,2ms,1ms,500us,20ms,20ms,,
        plan,2ms,1ms,500us,20ms,20ms,,sense
        act,2ms,1ms,500us,20ms,20ms,14ms,plan";
    assert_kept(lab, table, ms(100));
}

fn what_sched_deadline_keeps_is_kept(_: &Lab) {
    let (cpus, mut compared) = (available_cpus().unwrap().len(), 0);
    for (index, load) in (0..).zip(lifelike::LOADS) {
        let program = lifelike::generate(cpus, load, 1, index).unwrap();
        let [peer, ours] =
            [None, Some(Path::new("scx_llzl"))].map(|exec| program.run(exec).unwrap());
        if peer.outcome.missed == Some(0) {
            assert_eq!(ours.outcome.missed, Some(0), "{}", lifelike::describe(&ours).unwrap());
            assert_counted(&ours);
            compared += 1;
        }
    }
    assert!(compared >= 2, "SCHED_DEADLINE kept only {compared}");
}

fn jobs_and_misses_are_counted_as_the_thread_sees_them(lab: &Lab) {
    assert_true_counts(lab, OURS);
}

fn the_papers_policy_counts_them_too(lab: &Lab) {
    assert_true_counts(lab, Under::Policy(Policy::Llzl));
}

/// `slow` waits past each deadline, and `full` goes to sleep just before its next release.
fn assert_true_counts(lab: &Lab, under: Under) {
    let table = "name,wcet,actual,deadline,period,jitter,wait,waits,cpus
        slow,500us,200us,2ms,5ms,,2500us,,0
        naps,1ms,400us,5ms,5ms,,1500us,3,0
        shaky,500us,200us,4ms,4ms,900us,,,0
        full,4700us,4500us,5ms,5ms,,,,1";
    let (workload, options) = scaled(lab, table, ms(250));
    let record = run_scenario(&workload, under, &options).unwrap();
    let slow = &record.outcome.tasks[0];
    assert_eq!(slow.missed, Some(slow.jobs));
    assert_counted(&record);
    assert_eq!(lifelike::unknown(&record), 0);
}
