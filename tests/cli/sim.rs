//! `sim`, as a user runs it.

use std::path::Path;
use std::process::{Command, Output};

use scx_llzl::outcome::Outcomes;
use scx_llzl::policy::Policy;
use scx_llzl::trace::{Event, Reader};

fn sim(directory: &Path, table: &str, arguments: &str) -> Output {
    std::fs::write(directory.join("jobs.csv"), table).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_scx_llzl"));
    command.current_dir(directory).args(["sim", "jobs.csv"]).args(arguments.split(' '));
    command.output().unwrap()
}

fn results(output: &Output) -> Outcomes {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

const SEPARATING: &str = include_str!("../../examples/separating.csv");

#[test]
fn compares_policies_and_traces_each() {
    let directory = tempfile::tempdir().unwrap();
    let arguments = "--cpus 2 --policy edf,llzl --jobs --json --trace out.trace";
    let results = results(&sim(directory.path(), SEPARATING, arguments)).results;
    let counts: Vec<_> = results.iter().map(|r| (&*r.policy, r.missed, r.preemptions)).collect();
    assert_eq!(counts, [("edf", Some(1), 2), ("llzl", Some(0), 1)]);
    assert_eq!(results[1].job_log.as_ref().unwrap()[4].finish_ns.unwrap().0, 160_000_000);

    let trace = Reader::open(directory.path().join("out.edf.trace")).unwrap();
    assert_eq!(trace.header().policy, Policy::Edf);
    let events = trace.map(|record| record.unwrap().event);
    assert_eq!(events.filter(|event| matches!(event, Event::Miss { tid: 4, .. })).count(), 1);
}

#[test]
fn honours_affinity_actual_times_and_the_cost_of_a_switch() {
    let directory = tempfile::tempdir().unwrap();
    let table = "name,wcet,deadline,cpus,actual\na,10ms,50ms,1,4ms\nb,10ms,60ms,1,12ms\n";
    let output = sim(directory.path(), table, "--cpus 2 --switch-cost 1ms --json");
    let outcome = &results(&output).results[0];
    let responses: Vec<_> = outcome.tasks.iter().map(|t| t.max_response_ns.unwrap().0).collect();
    assert_eq!(responses, [5_000_000, 18_000_000]);
    assert!(outcome.job_log.is_none());
    assert!(outcome.notes[0].starts_with("over the WCET") && outcome.notes[0].ends_with("'b'"));
}

#[test]
fn honours_habits_and_a_cap_on_allowances_and_says_that_it_takes_no_locks() {
    let directory = tempfile::tempdir().unwrap();
    let table = "name,release,wcet,deadline,period,wait,lock
        long,0,12ms,40ms,40ms,,
        plain,1ms,2ms,20ms,20ms,,
        waits,15ms,2ms,20ms,20ms,1ms,m";
    let run = |flags| {
        let output = sim(directory.path(), table, &format!("--cpus 1 --json{flags}"));
        results(&output).results.remove(0)
    };
    let (free, capped) = (run(""), run(" --allowance 0"));
    assert_eq!(
        [1, 2].map(|it| capped.tasks[it].max_response_ns.unwrap().0),
        [2_000_000, 3_000_000]
    );
    assert!(free.missed == Some(0) && free.tasks[1].max_response_ns.unwrap().0 > 10_000_000);
    assert!(free.notes[0].starts_with("not modelled: locks"), "{:?}", free.notes);
}

#[test]
fn refuses_what_it_cannot_simulate_and_says_what_to_do() {
    let directory = tempfile::tempdir().unwrap();
    let table = "name,wcet,deadline,period,cpus\na,10us,50us,50us,2\n";
    for (arguments, advice) in [
        ("--cpus 2", "--cpus 3 or more"),
        ("--cpus 0", "1..=512"),
        ("--cpus 4 --duration 0s", "longer"),
        ("--cpus 4 --duration 1000h", "shorter --duration"),
        ("--cpus 4 --duration 1h --jobs", "--trace"),
        ("--cpus 4 --policy llf --quantum 0us", "raise --quantum"),
        ("--cpus 4 --policy llf --quantum 1ns --duration 1h", "longer --quantum"),
        ("--cpus 4 --trace ./jobs.csv", "the same file; give each its own"),
    ] {
        let output = sim(directory.path(), table, arguments);
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{arguments}: {message}");
        assert!(message.contains(advice) && output.stdout.is_empty(), "{arguments}: {message}");
    }
}

#[test]
fn a_trace_that_cannot_be_written_is_a_failure() {
    let directory = tempfile::tempdir().unwrap();
    let output = sim(directory.path(), SEPARATING, "--cpus 2 --trace /dev/full");
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot write the trace"));
}
