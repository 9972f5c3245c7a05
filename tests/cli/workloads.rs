//! Workload files through the commands, and through the real rt-app with no privilege.

use std::process::{Command, Output};

use scx_llzl::outcome::{Outcome, Outcomes};
use scx_llzl::time::Span;
use scx_llzl::workload::parse;
use tempfile::NamedTempFile;

fn llzl(command: &str, file: &str, flags: &str) -> Command {
    let mut llzl = Command::new(env!("CARGO_BIN_EXE_scx_llzl"));
    llzl.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/rt-app"));
    llzl.args([command, file]).args(flags.split(' '));
    llzl
}

/// Checks the exit status, and that standard error has each of `parts`.
#[track_caller]
fn expect(command: &mut Command, status: i32, parts: &[&str]) -> Output {
    let output = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(status), "{stderr}");
    assert!(parts.iter().all(|part| stderr.contains(part)), "{stderr}");
    output
}

fn run(file: &str, flags: &str) -> Outcome {
    let output = expect(&mut llzl("run", file, &format!("--under current --json {flags}")), 0, &[]);
    serde_json::from_slice::<Outcomes>(&output.stdout).unwrap().results.remove(0)
}

/// Runs one deadline thread with a period of 10 ms and these further keys.
fn run_task(keys: &str, flags: &str) -> Outcome {
    let reserved = "'policy': 'SCHED_DEADLINE', 'dl-runtime': 1000, 'dl-period': 10000";
    run_text(&format!("{{'tasks': {{'t': {{{reserved}, {keys}}}}}}}"), flags)
}

fn run_text(text: &str, flags: &str) -> Outcome {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    run(file.path().to_str().unwrap(), flags)
}

fn has_note(outcome: &Outcome, part: &str) -> bool {
    outcome.notes.iter().any(|note| note.contains(part))
}

#[test]
fn every_command_refuses_a_task_that_rt_app_could_not_run() {
    for (command, flags) in [("admit", "--cpus 2"), ("sim", "--cpus 2"), ("run", "--under current")]
    {
        let no_runtime = ["line 3", "\"servo\"", "no \"dl-runtime\""];
        expect(&mut llzl(command, "exec-and-period.json", flags), 2, &no_runtime);
        expect(&mut llzl(command, "no-events.json", flags), 2, &["line 3", "has no events"]);
    }
}

#[test]
fn a_spreadsheet_in_windows_1252_keeps_its_accents_and_microseconds() {
    let file = NamedTempFile::new().unwrap();
    let table = b"name;wcet (\xb5s);deadline\r\narr\xeat;250;900\xb5s\r\nb;500\xb5s;900\xb5s\r\n";
    std::fs::write(&file, table).unwrap();
    let mut sim = llzl("sim", file.path().to_str().unwrap(), "--cpus 2 --policy edf");
    let shown = String::from_utf8(expect(&mut sim, 0, &["read as windows-1252"]).stdout).unwrap();
    assert!(
        shown.lines().any(|row| row.starts_with("arrêt ") && row.contains(" 250us")),
        "{shown}"
    );
}

#[test]
fn the_limit_on_times_holds_for_the_duration() {
    for (command, flags) in [("sim", "--cpus 2"), ("run", "--under current")] {
        let mut llzl = llzl(command, "slow-run.json", &format!("{flags} --duration 721h"));
        expect(&mut llzl, 2, &["the duration is beyond the limit of 30 days"]);
    }
    let mut longest = llzl("sim", "timer-without-dl-period.json", "--cpus 2 --duration 720h");
    expect(&mut longest, 2, &["jobs, and the limit is"]);
}

#[test]
fn a_timer_without_dl_period_is_infeasible_with_a_hint() {
    let mut admit = llzl("admit", "timer-without-dl-period.json", "--cpus 2");
    expect(&mut admit, 4, &["set \"dl-period\": 1000"]);
}

#[test]
fn admit_says_what_it_cannot_model() {
    let output = expect(&mut llzl("admit", "every-event.json", "--cpus 2"), 3, &[]);
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(
        text.contains("uses lock, resume, signal, unlock") && text.contains("barrier"),
        "{text}"
    );
}

#[test]
fn the_old_rt_app_runs_a_file_that_it_could_not_read() {
    let outcome = run("every-event.json", "--duration 1s");
    assert_eq!(outcome.tasks[0].name, "camera/left and right");
    assert!(outcome.tasks[0].max_response_ns.is_some(), "{outcome:?}");
    assert!(has_note(&outcome, "viewer, writer, idler, pair-0, pair-1"), "{outcome:?}");
}

#[test]
fn a_slow_run_is_named_as_the_likely_cause_of_misses() {
    let outcome = run("slow-run.json", "--duration 500ms");
    assert!(outcome.jobs > 0 && outcome.missed == Some(outcome.jobs), "{outcome:?}");
    assert!(has_note(&outcome, "likely cause of the misses: the file's calibration is 1 ns"));
}

#[test]
fn a_loop_that_yields_has_no_count_of_misses() {
    let outcome = run_task("'run': 500, 'yield': ''", "--duration 200ms");
    assert_eq!((outcome.missed, outcome.tasks[0].missed), (None, None));
    assert!(has_note(&outcome, "not measurable"), "{outcome:?}");
}

/// Version 1.0 would ignore this `loop`. If the end went unnoticed, this would take an hour.
#[test]
fn a_run_ends_with_its_last_loop() {
    let keys = "'loop': 3, 'run': 500, 'timer': {'period': 300000, 'mode': 'absolute'}";
    let outcome = run_task(keys, "--duration 1h --jobs");
    let log = outcome.job_log.as_ref().unwrap();
    assert_eq!(log.last().unwrap().release_ns.0, Span::millis(600).0);
    assert!(!has_note(&outcome, "had ended") && !has_note(&outcome, "killed"), "{outcome:?}");
}

#[test]
fn a_deadlocked_thread_is_killed_and_misses() {
    let keys = "'lock': 'm', 'lock1': 'm', 'timer': {'period': 10000}";
    let outcome = run_task(keys, "--duration 200ms");
    assert!(outcome.missed == Some(1) && has_note(&outcome, "killed"), "{outcome:?}");
}

#[test]
fn a_missing_rt_app_is_named() {
    let mut run = llzl("run", "slow-run.json", "--under current");
    expect(run.env("PATH", "/nowhere"), 1, &["apt install rt-app"]);
}

#[test]
fn the_seed_chooses_the_releases_and_deadlines_stay_on_the_grid() {
    let table = "name,wcet,period,deadline,jitter,follows\na,1ms,10ms,9ms,5ms,\nb,1ms,,,,a";
    let mut workload = parse(table).unwrap();
    workload.seed = 7;
    let log = run_text(table, "--duration 30ms --jobs --seed 7").job_log.unwrap();
    let jobs_of = |name| log.iter().filter(move |job| job.task == name);
    assert_eq!(log.len(), 6);
    for (number, (leader, follower)) in (0..).zip(jobs_of("a").zip(jobs_of("b"))) {
        let (grid, draw) = (Span::millis(10) * number as i64, workload.draw(0, number, Span(1)));
        assert_eq!(leader.release_ns.0, (grid + draw.offset).0);
        assert_eq!(leader.deadline_ns.0, (grid + Span::millis(9)).0);
        assert_eq!(Some(follower.release_ns), leader.finish_ns);
        assert_eq!(follower.deadline_ns, leader.deadline_ns);
    }
}

#[test]
fn every_command_takes_the_columns_and_the_unit() {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, "7 4 80\n7 8 200\n").unwrap();
    let (path, named) = (file.path().to_str().unwrap(), "--columns -,wcet,period --unit 250us");
    expect(&mut llzl("admit", path, "--cpus 1"), 2, &["--columns"]);
    let admitted = expect(&mut llzl("admit", path, &format!("--cpus 2 --json {named}")), 0, &[]);
    let document: serde_json::Value = serde_json::from_slice(&admitted.stdout).unwrap();
    assert_eq!(document["tasks"][1]["period_ns"], 50_000_000);
    for (command, flags) in [("sim", "--cpus 1"), ("run", "--under current")] {
        let flags = format!("{flags} {named} --duration 100ms --json");
        let output = expect(&mut llzl(command, path, &flags), 0, &[]);
        assert_eq!(serde_json::from_slice::<Outcomes>(&output.stdout).unwrap().results[0].jobs, 7);
    }
}

#[test]
fn no_table_is_guaranteed_after_a_doubtful_reading() {
    let long = format!("name,wcet,deadline\n{},1ms,9ms", "n".repeat(100_000));
    for (table, status, part) in [
        ("name,wcet,deadline,Takt\na,6ms,20ms,5ms", 3, "'Takt' is ignored"),
        ("name,wcet,deadline,interval\na,6ms,20ms,5ms", 4, ""),
        ("name,wcet,deadline,period\na,1ms,20ms,2h", 3, ""),
        ("name,wcet,deadline\na,8,10ms", 2, "'8' has no unit"),
        ("name,wcet,deadline\na,800,10000", 0, "read as microseconds"),
        (&long, 2, "limit of 4096 bytes"),
    ] {
        let file = NamedTempFile::new().unwrap();
        std::fs::write(&file, table).unwrap();
        expect(&mut llzl("admit", file.path().to_str().unwrap(), "--cpus 1"), status, &[part]);
    }
}

/// If any of these threads were waited for, this would take an hour.
#[test]
fn no_habit_keeps_a_run_from_ending() {
    let table = "name,release,wcet,deadline,jitter,wait,follows,lock
        sleeper,,1ms,5ms,,1h,,m
        follower,,1ms,,,,sleeper,
        blocked,900ms,1ms,5ms,,,,m
        jittery,,1ms,5ms,700h,,,
        never,1h,1ms,5ms,,,,";
    let outcome = run_text(table, "--duration 1s");
    assert!(has_note(&outcome, "4 of the missed jobs were still unfinished"), "{outcome:?}");
}
