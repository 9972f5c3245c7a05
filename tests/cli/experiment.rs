//! `experiment`: its files, its repeatability, and the workloads that it prints.

use std::path::Path;
use std::process::{Command, Output};

use scx_llzl::policy::Policy;
use scx_llzl::sim::{Settings, simulate};
use serde_json::Value;

/// Runs in `directory`, on so many threads.
fn experiment(directory: &Path, threads: &str, flags: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_scx_llzl"));
    command.current_dir(directory).env("RAYON_NUM_THREADS", threads);
    command.arg("experiment").args(flags.split(' ')).output().unwrap()
}

fn results(output: &Output) -> Vec<Value> {
    assert!(output.status.success(), "{output:?}");
    let document: Value = serde_json::from_slice(&output.stdout).unwrap();
    document["results"].as_array().unwrap().clone()
}

#[test]
fn every_experiment_writes_a_table_and_a_plot() {
    let directory = tempfile::tempdir().unwrap();
    let output = experiment(directory.path(), "2", "--sets 1 --cpus 2 --tasks 6 --out o");
    assert!(output.status.success(), "{output:?}");
    let kept = include_str!("../fixtures/experiments/format-1.csv");
    for name in "load laxity arrival periodic baseline overload periodic-overload".split(' ') {
        let read =
            |kind| std::fs::read_to_string(directory.path().join(format!("o/{name}.{kind}")));
        let (csv, svg) = (read("csv").unwrap(), read("svg").unwrap());
        assert_eq!(csv.lines().next(), kept.lines().next());
        for policy in Policy::ALL.map(Policy::name).into_iter().chain(["optimum"]) {
            assert!(csv.matches(&format!(",{policy},")).count() >= 6, "{name}: {policy}");
            let drawn = policy != "optimum" || !name.ends_with("overload");
            assert_eq!(svg.lines().any(|line| line == policy), drawn, "{name}: {policy}");
        }
        assert!(svg.trim_end().ends_with("</svg>") && svg.matches("<circle").count() >= 30);
    }
}

#[test]
fn the_results_depend_on_the_seed_and_not_on_the_threads() {
    let directory = tempfile::tempdir().unwrap();
    let run = |threads, seed| {
        let flags = format!("load --at 0.7 --sets 12 --json --seed {seed}");
        let rows = results(&experiment(directory.path(), threads, &flags));
        rows.iter().map(|row| row["preemptions_per_job"].clone()).collect::<Vec<_>>()
    };
    assert_eq!(run("1", 4), run("3", 4));
    assert_ne!(run("1", 4), run("1", 5));
}

#[test]
fn a_set_that_missed_can_be_had_as_a_workload() {
    let directory = tempfile::tempdir().unwrap();
    let run = |flags: &str| experiment(directory.path(), "2", &format!("load --at 0.4 {flags}"));
    let rows = results(&run("--sets 40 --json"));
    let edf = rows.iter().find(|row| row["policy"] == "edf").unwrap();
    let first = edf["first_missed_set"].as_u64().unwrap();
    for index in 0..=first {
        let table = String::from_utf8(run(&format!("--workload {index}")).stdout).unwrap();
        let tasks = scx_llzl::workload::parse(&table).unwrap().tasks;
        let outcome = simulate(&tasks, Policy::Edf, &Settings::new(5));
        assert_eq!((outcome.jobs, outcome.missed != Some(0)), (100, index == first));
    }
}

#[test]
fn bad_parameters_are_refused_before_anything_is_written() {
    let directory = tempfile::tempdir().unwrap();
    for (flags, words) in [
        ("load --at 0", "the load must be from"),
        ("load --at NaN", "the load must be from"),
        ("load --tick 0ms", "--tick"),
        ("load,periodic --tasks 2", "no set of 2 tasks"),
        ("load --workload 0", "one experiment and one value"),
        ("load --out /dev/null/out", "cannot make the directory"),
    ] {
        let output = experiment(directory.path(), "1", flags);
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(2) && error.contains(words), "{flags}: {error}");
    }
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);
}
