//! `run` under whatever schedules this machine, which needs no privilege.

use std::process::{Command, Output};

use scx_llzl::outcome::{Outcome, Outcomes};
use scx_llzl::time::Span;

fn run(table: &str, flags: &[&str]) -> Output {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, table).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_scx_llzl"));
    command.arg("run").arg(file.path()).args(flags).output().unwrap()
}

fn outcome(table: &str, flags: &[&str]) -> Outcome {
    let output = run(table, &[&["--under", "current", "--jobs", "--json"], flags].concat());
    assert!(output.status.success(), "{output:?}");
    serde_json::from_slice::<Outcomes>(&output.stdout).unwrap().results.remove(0)
}

#[test]
fn threads_judge_their_own_deadlines() {
    let table = "name,wcet,deadline,period,actual\neasy,1ms,60s,,\nlate,1ms,2ms,20ms,3ms\n";
    let outcome = outcome(table, &["--duration", "50ms"]);
    let counts: Vec<_> = outcome.tasks.iter().map(|task| (task.jobs, task.missed)).collect();
    assert_eq!(counts, [(1, Some(0)), (3, Some(3))]);
    assert!(outcome.max_lateness_ns >= Span::millis(1));
    let log = outcome.job_log.unwrap();
    let releases: Vec<i64> = log.iter().map(|job| job.release_ns.0 / 1_000_000).collect();
    assert_eq!(releases, [0, 0, 20, 40]);
    assert_eq!(log.iter().filter(|job| job.missed()).count(), 3);
}

#[test]
fn a_job_that_would_never_finish_is_given_up() {
    let outcome = outcome("name,wcet,deadline,actual\nstuck,1ms,2ms,1h\n", &[]);
    assert_eq!((outcome.missed, outcome.job_log.unwrap()[0].finish_ns), (Some(1), None));
    assert!(outcome.notes.iter().any(|note| note.contains("unfinished")), "{:?}", outcome.notes);
}

#[test]
fn a_trace_never_replaces_the_workload() {
    let (folder, table) = (tempfile::tempdir().unwrap(), "name,wcet,deadline\na,1ms,5ms\n");
    let workload = folder.path().join("jobs.csv");
    std::fs::write(&workload, table).unwrap();
    std::fs::hard_link(&workload, folder.path().join("link")).unwrap();
    for (subcommand, trace) in [("run", "./jobs.csv"), ("run", "link"), ("sim", "link")] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_scx_llzl"));
        command.current_dir(&folder).args([subcommand, "jobs.csv", "--trace", trace]);
        let output = command.args((subcommand == "sim").then_some("--cpus=1")).output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(error.contains("the workload and --trace are the same file"), "{error}");
        assert_eq!(std::fs::read_to_string(&workload).unwrap(), table);
    }
}

#[test]
fn bad_input_is_refused_before_anything_runs() {
    let good = "name,wcet,deadline,period\na,1ms,5ms,5ms\n";
    for (table, flags, cause) in [
        (good, "--under=llf", "only simulated"),
        (good, "--under=current,cfs", "'cfs' is not a scheduler"),
        (good, "--under=current --duration=0s", "--duration is zero"),
        (good, "--under=current --trace=t", "only our scheduler writes a trace"),
        ("name,wcet,deadline\nbig,9ms,5ms\n", "--under=current,edf", "task 'big': the WCET"),
    ] {
        let output = run(table, &flags.split(' ').collect::<Vec<_>>());
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{stderr}");
        assert!(stderr.contains(cause) && !stderr.contains("running under"), "{stderr}");
    }
}
