//! `run` is fair to the kernel's classes, and leaves the machine as it found it.

use std::fs;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use scx_llzl::experiment::generate::Lifelike;
use scx_llzl::outcome::Outcome;
use scx_llzl::policy::Policy;
use scx_llzl::run::Under;
use scx_llzl::run::table::{JobSample, Options, Record, available_cpus, run_scenario};
use scx_llzl::runtime::control;
use scx_llzl::time::Span;
use scx_llzl::workload::{Workload, parse};

use crate::harness::{Lab, Test};
use crate::support::{DEFAULTS, is_loaded, llzl, ms, run_json, within};
use crate::test;

pub fn tests() -> Vec<Test> {
    vec![
        test!(starting_up_costs_sched_deadline_nothing).and_long().all_kernels(),
        test!(a_refused_thread_runs_as_an_ordinary_one).long(),
        test!(a_loaded_scheduler_is_used_or_the_run_is_refused).shared(DEFAULTS),
        test!(its_scheduler_ends_with_it).long(),
        test!(the_schedulers_own_error_is_passed_on),
        test!(jitter_and_work_are_the_draws),
        test!(a_job_sleeps_through_its_waits).and_long().all_kernels(),
        test!(a_follower_is_released_by_its_leader).and_long().all_kernels(),
        test!(a_locks_holder_inherits_priority).and_long().all_kernels(),
        test!(the_schedulers_counts_are_read_before_the_tags_go).shared(DEFAULTS),
        test!(sched_deadline_keeps_most_lifelike_programs).long().time_limit(Span::secs(120)),
    ]
}

fn write_table(rows: &str) -> &'static str {
    fs::write("table.csv", format!("name,wcet,deadline,period\n{rows}")).unwrap();
    "table.csv"
}

/// The second run also shows that the first gave its bandwidth back.
fn starting_up_costs_sched_deadline_nothing(lab: &Lab) {
    let table = write_table("slow,800ms,900ms,1s\nfast,2ms,3ms,10ms\nonce,5ms,10s,\n");
    let flags = [table, "--under", "deadline,deadline,deadline", "--duration", "100ms"];
    for outcome in run_json(lab, &flags).results {
        assert_eq!((outcome.jobs, outcome.missed), (12, Some(0)), "{outcome:?}");
        assert!(outcome.tasks[0].max_response_ns < Some(ms(801)), "{outcome:?}");
        assert!(!outcome.notes.iter().any(|note| note.contains("refused")), "{outcome:?}");
    }
}

fn a_refused_thread_runs_as_an_ordinary_one(lab: &Lab) {
    let table = write_table("a,8ms,10ms,10ms\nb,8ms,10ms,10ms\nc,8ms,10ms,10ms\n");
    let flags = [table, "--under=deadline,edf", "--admit=feasible", "--duration=20ms"];
    for outcome in run_json(lab, &flags).results {
        let note = "1 refused, and run as ordinary threads (c)";
        assert!(outcome.notes.iter().any(|text| text.starts_with(note)), "{outcome:?}");
        assert!(outcome.tasks[2].max_response_ns > Some(ms(10)), "{outcome:?}");
    }
}

fn a_loaded_scheduler_is_used_or_the_run_is_refused(lab: &Lab) {
    let table = write_table("a,2ms,10ms,\n");
    let results = run_json(lab, &[table, "--under=llzl-plus,deadline,current"]).results;
    for (outcome, note) in results.iter().zip(["already loaded", "outranks", "no thread was"]) {
        assert!(outcome.notes.iter().any(|text| text.contains(note)), "{outcome:?}");
    }
    for (under, cause) in [("edf", "policy is llzl-plus, not edf"), ("fair", "--under current")] {
        let ran = llzl(&["run", table, "--under", under]);
        assert!(ran.code == Some(1) && ran.stderr.contains(cause), "{ran:?}");
    }
    assert!(is_loaded() && control::list().unwrap().is_empty());
}

fn its_scheduler_ends_with_it(_: &Lab) {
    let table = write_table("a,2ms,10ms,10ms\n");
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let flags = ["run", table, "--duration=1h"];
        let mut run = Command::new("scx_llzl").args(flags).spawn().unwrap();
        assert!(within(Span::secs(10), || control::list().is_ok_and(|tags| tags.len() == 1)));
        kill(Pid::from_raw(run.id().cast_signed()), signal).unwrap();
        assert!(!run.wait().unwrap().success());
        let patience = if signal == Signal::SIGINT { Span::ZERO } else { Span::secs(2) };
        assert!(within(patience, || !is_loaded()), "the scheduler outlived {signal}");
    }
}

fn the_schedulers_own_error_is_passed_on(_: &Lab) {
    let ran = llzl(&["run", write_table("a,2ms,10ms,\n"), "--trace", "/no/such/folder/t"]);
    assert!(ran.code == Some(1) && ran.stderr.contains("/no/such/folder/t"), "{ran:?}");
    assert!(!is_loaded());
}

/// What waking a thread and a job's system calls may add to a time.
const SLOP: Span = Span::micros(250);

fn run_table(table: &str, under: Under, duration: Span) -> (Workload, Record) {
    let workload = parse(table).unwrap();
    let record = run_scenario(&workload, under, &Options::new(duration)).unwrap();
    assert_eq!((record.outcome.missed, record.refused), (Some(0), 0), "{record:?}");
    let sampled: usize = record.threads.iter().map(|thread| thread.jobs.len()).sum();
    assert_eq!(sampled as u64, record.outcome.jobs);
    (workload, record)
}

#[track_caller]
fn assert_just_over(time: Span, least: Span, job: &JobSample) {
    assert!((least..least + SLOP).contains(&time), "{time}, not {least}: {job:?}");
}

fn jitter_and_work_are_the_draws(_: &Lab) {
    let table = "name,wcet,deadline,period,jitter,bcet\na,3500us,10ms,10ms,4ms,500us";
    let (workload, record) = run_table(table, Under::Fifo, ms(80));
    for (number, job) in (0..).zip(&record.threads[0].jobs) {
        let draw = workload.draw(0, number, ms(3));
        assert_eq!(job.grid.0, ms(10).0 * number as i64);
        assert_eq!(job.release, job.grid + draw.offset);
        assert_just_over(job.start_delay(), Span::ZERO, job);
        assert_just_over(job.finish - job.start, draw.work, job);
    }
    let worst = record.threads[0].percentile(100.0, JobSample::response);
    assert_eq!(record.outcome.tasks[0].max_response_ns, worst);
}

/// A thread that spun through its waits would be throttled.
fn a_job_sleeps_through_its_waits(_: &Lab) {
    let table = "name,wcet,deadline,period,wait,waits\na,2500us,10ms,10ms,6ms,3";
    let (_, record) = run_table(table, Under::Deadline, ms(50));
    for job in &record.threads[0].jobs {
        assert_just_over(job.finish - job.start, ms(8) - SLOP / 2, job);
    }
    assert_eq!(record.threads[0].sleeps, 5 * 3 + 4);
}

fn a_follower_is_released_by_its_leader(_: &Lab) {
    let table = "name,wcet,deadline,period,jitter,follows
        head,1500us,10ms,10ms,2ms,
        middle,1500us,,,,head
        last,1500us,,,,middle";
    let (_, record) = run_table(table, Under::Deadline, ms(50));
    for pair in record.threads.windows(2) {
        for (leader, job) in pair[0].jobs.iter().zip(&pair[1].jobs) {
            assert_eq!((job.grid, job.release), (leader.grid, leader.finish));
            assert!(job.start >= leader.finish, "{job:?}");
        }
        assert_eq!(pair[1].sleeps, 4);
    }
    assert!(record.outcome.tasks[2].max_response_ns > Some(ms(3)), "{record:?}");
}

/// On one CPU, `high` waits for the rest of `low`'s hold, and not for `middle` or `low`'s other work.
fn a_locks_holder_inherits_priority(_: &Lab) {
    let table = "name,release,wcet,actual,deadline,cpus,lock,hold
        low,0,9ms,8ms,90ms,1,bus,4ms
        middle,1ms,21ms,20ms,50ms,1,other,
        high,2ms,2ms,1ms,10ms,1,bus,500us";
    let (_, record) = run_table(table, Under::Fifo, ms(10));
    let job = &record.threads[2].jobs[0];
    assert_just_over(job.response(), ms(4), job);
    assert_eq!(record.threads[2].sleeps, 1);
}

fn the_schedulers_counts_are_read_before_the_tags_go(_: &Lab) {
    let table = "name,wcet,deadline,period\na,2ms,10ms,10ms\nb,2ms,25ms,25ms";
    let (_, record) = run_table(table, Under::Policy(Policy::LlzlPlus), ms(50));
    for (thread, (name, jobs)) in record.threads.iter().zip([("a", 5), ("b", 2)]) {
        let listed = thread.listed.as_ref().unwrap();
        assert_eq!((listed.tid, &*listed.name, listed.jobs), (thread.tid, name, jobs));
    }
    assert!(control::list().unwrap().is_empty());
}

/// Only those that it keeps can show that we keep no fewer.
fn sched_deadline_keeps_most_lifelike_programs(_: &Lab) {
    let cpus = available_cpus().unwrap().len();
    let is_kept = |&index: &u64| {
        let load = [0.3, 0.5, 0.7, 0.85][index as usize % 4];
        let program = Lifelike::new(cpus, load).generate(1, index).unwrap();
        let record = run_scenario(&program, Under::Deadline, &Options::new(ms(600))).unwrap();
        let Outcome { jobs, missed, .. } = record.outcome;
        eprintln!("program {index}, load {load} on {cpus} CPUs: {missed:?} of {jobs} missed");
        missed == Some(0) && record.refused == 0
    };
    let kept = (0..16).filter(is_kept).count();
    assert!(kept >= 12, "{kept} of 16");
}
