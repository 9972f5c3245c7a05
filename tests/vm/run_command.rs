//! `run` is fair to the kernel's classes, and leaves the machine as it found it.

use std::fs;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use scx_llzl::runtime::control;
use scx_llzl::time::Span;

use crate::harness::{Lab, Test};
use crate::support::{DEFAULTS, is_loaded, llzl, ms, run_json, within};
use crate::test;

pub fn tests() -> Vec<Test> {
    vec![
        test!(starting_up_costs_sched_deadline_nothing).all_kernels(),
        test!(a_refused_thread_runs_as_an_ordinary_one),
        test!(a_loaded_scheduler_is_used_or_the_run_is_refused).shared(DEFAULTS),
        test!(its_scheduler_ends_with_it),
        test!(the_schedulers_own_error_is_passed_on),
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
