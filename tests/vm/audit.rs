//! Real traces: they pass the audit, explain their misses, and never hold up the scheduler.

use std::collections::HashMap;
use std::fs::{self, File};

use scx_llzl::experiment::generate::{Aperiodic, Periodic};
use scx_llzl::policy::Policy;
use scx_llzl::report::{Cause, Kind, Options, Report};
use scx_llzl::time::Span;
use scx_llzl::trace::{Event, Reader, Record};
use scx_llzl::workload::{Task, write_table};

use crate::harness::{Kernel, Lab, Test};
use crate::support::{Scheduler, is_loaded, ms, read_trace, run_json, sh, tolerance, within};
use crate::test;

pub fn tests() -> Vec<Test> {
    vec![
        test!(random_workloads_pass).and_long().everywhere(),
        test!(random_workloads_with_affinity_pass_on_four_cpus).long().cpus("4"),
        test!(edf_passes_as_itself_and_fails_as_llzl).long().both_engines(),
        test!(an_overrun_is_explained),
        test!(a_full_disk_stops_only_the_trace).long(),
    ]
}

fn periodic(cpus: usize, load: f64, seed: u64) -> Vec<Task> {
    Periodic { cpus, tasks: 4 * cpus, ..Periodic::baseline(load) }.generate(seed, 0).unwrap()
}

/// Runs `tasks` under the scheduler that is loaded.
fn run(lab: &Lab, tasks: &[Task], policy: Policy) {
    write_table(tasks, File::create("set.csv").unwrap()).unwrap();
    run_json(lab, &["set.csv", "--under", policy.name(), "--duration", "200ms"]);
}

/// Leaves the file `trace`, of all of `sets`.
fn record(lab: &Lab, policy: Policy, sets: &[Vec<Task>]) {
    let flags = ["--policy", policy.name(), "--admit", "all", "--trace", "trace"];
    let scheduler = Scheduler::start(lab, &flags);
    sets.iter().for_each(|tasks| run(lab, tasks, policy));
    scheduler.stop();
    assert_charged_for_time_on_a_cpu(&read_trace("trace").1);
}

/// Each stay on a CPU costs a job its length, less its interrupts, and none of it is charged to the next job.
fn assert_charged_for_time_on_a_cpu(records: &[Record]) {
    let (slack, interrupt) = (Span::micros(300), Span::micros(50));
    // The trace shows neither the tick nor PREEMPT_RT's polling.
    let unseen = if Lab::current().kernel == Kernel::Rt { 16 } else { 100 };
    let (mut starts, mut interrupts) = (HashMap::new(), 0);
    for record in records {
        match record.event {
            Event::Timer { .. } | Event::Release { .. } => interrupts += 1,
            Event::Start { tid, remaining, .. } => {
                starts.insert(tid, (record.time, remaining, interrupts));
            }
            Event::Stop { tid, remaining, .. } => {
                let Some((start, before, earlier)) = starts.remove(&tid) else { continue };
                let length = record.time - start;
                let spared = length - (before - remaining);
                let most = slack + interrupt * (interrupts - earlier) + length / unseen;
                assert!((Span::ZERO..=most).contains(&spared), "spared {spared} at {record:?}");
            }
            _ => {}
        }
    }
}

fn report(policy: Option<Policy>) -> Report {
    let options = Options { policy, latency: Some(tolerance()), ..Options::default() };
    let report = Report::read(&mut Reader::open("trace").unwrap(), &options).unwrap();
    report.write_text(&mut std::io::stdout(), 10).unwrap();
    report
}

#[track_caller]
fn assert_clean(report: &Report) {
    assert_eq!((report.dropped_events, report.cut_short), (0, false));
    assert!(report.audit.decisions > 40 && report.preemptions > 0, "too little was decided");
    assert!(report.violations.is_empty(), "the audit found violations");
}

fn random_workloads_pass(lab: &Lab) {
    let arrivals =
        Aperiodic { cpus: 2, jobs: 30, tick: Span::micros(400), ..Aperiodic::paper(0.7) };
    let mut one_off = arrivals.generate(3, 0);
    one_off.retain(|job| job.wcet > ms(1));
    record(lab, Policy::LlzlPlus, &[periodic(2, 0.8, 1), periodic(2, 1.1, 2), one_off]);
    let report = report(None);
    assert_clean(&report);
    assert!(
        report.missed.sure > 0 && report.misses.iter().all(|miss| miss.cause != Cause::Unknown)
    );
    assert!(report.misses.iter().all(|miss| !miss.explanation.contains("not in the trace")));
}

fn random_workloads_with_affinity_pass_on_four_cpus(lab: &Lab) {
    let mut tasks = periodic(4, 0.9, 4);
    for (task, cpus) in tasks.iter_mut().zip(["0", "0-1", "1,3", "2-3", "3"]) {
        task.cpus = Some(cpus.parse().unwrap());
    }
    record(lab, Policy::LlzlPlus, &[tasks]);
    assert_clean(&report(None));
}

fn edf_passes_as_itself_and_fails_as_llzl(lab: &Lab) {
    record(lab, Policy::Edf, &[periodic(2, 0.8, 1)]);
    assert_clean(&report(None));
    let as_llzl = report(Some(Policy::Llzl));
    let needless = as_llzl.violations.iter().filter(|v| v.kind == Kind::NeedlessPreemption);
    assert!(needless.count() as u64 * 2 > as_llzl.preemptions);
}

fn an_overrun_is_explained(lab: &Lab) {
    fs::write("set.csv", "name,wcet,deadline,period,actual\ngreedy,3ms,5ms,50ms,8ms\n").unwrap();
    run_json(lab, &["set.csv", "--under", "llzl-plus", "--duration", "150ms", "--trace", "trace"]);
    let report = report(None);
    let causes: Vec<Cause> = report.misses.iter().map(|miss| miss.cause).collect();
    assert_eq!(causes, [Cause::Overrun; 3]);
    let task = report.tasks.iter().find(|task| task.name == "greedy").unwrap();
    assert!((ms(9)..ms(11)).contains(&task.suggested_wcet_ns.unwrap()), "{task:?}");
}

fn a_full_disk_stops_only_the_trace(lab: &Lab) {
    sh("mkdir small && mount -t tmpfs -o size=4k tmpfs small").success();
    let scheduler = Scheduler::start(lab, &["--trace", "small/trace"]);
    fs::write("set.csv", "name,wcet,deadline,period\na,1ms,4ms,4ms\n").unwrap();
    let missed =
        || run_json(lab, &["set.csv", "--under=llzl-plus", "--duration=400ms"]).results[0].missed;
    assert_eq!(missed(), Some(0));
    assert!(within(Span::secs(3), || scheduler.log().contains("No space left")));
    assert!(missed() == Some(0) && is_loaded());
    scheduler.stop();
    sh("cp small/trace . && umount small").success();
    let report = report(None);
    assert!(report.cut_short && (10..100).contains(&report.jobs) && report.violations.is_empty());
}
