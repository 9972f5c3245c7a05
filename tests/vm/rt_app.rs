//! rt-app files under `run`, through the real rt-app and judged by its logs.

use std::fs;

use scx_llzl::outcome::{JobRecord, Outcome};

use crate::harness::{Lab, Test};
use crate::support::{DEFAULTS, ms, run_json};
use crate::test;

pub fn tests() -> Vec<Test> {
    vec![
        test!(dhalls_set_misses_only_under_sched_deadline)
            .everywhere()
            .shared(DEFAULTS)
            .file("examples/dhall.json"),
        test!(a_slow_run_is_named_as_the_likely_cause)
            .shared(DEFAULTS)
            .file("tests/fixtures/rt-app/slow-run.json"),
        test!(only_sched_deadline_refuses_a_pinned_thread).shared(DEFAULTS),
        test!(threads_beyond_the_bandwidth_run_as_ordinary_ones).shared(DEFAULTS),
        test!(fifo_ranks_threads_by_period),
    ]
}

fn ours_and_deadline(lab: &Lab, file: &str, duration: &str) -> [Outcome; 2] {
    let flags = [file, "--under=llzl-plus,deadline", "--jobs", "--duration", duration];
    run_json(lab, &flags).results.try_into().unwrap()
}

/// A file of deadline tasks, each from its name, runtime and period in ms, and further keys.
fn write_file(tasks: &[(&str, i64, i64, &str)]) -> &'static str {
    let task = |&(name, runtime, period, keys): &(&str, i64, i64, &str)| {
        format!(
            "'{name}': {{{keys} 'policy': 'SCHED_DEADLINE', 'dl-runtime': {runtime}000,
              'dl-period': {period}000, 'runtime': {runtime}00,
              'timer': {{'ref': 'unique', 'period': {period}000}}}},"
        )
    };
    let tasks: String = tasks.iter().map(task).collect();
    fs::write("tasks.json", format!("{{'tasks': {{{tasks}}}}}")).unwrap();
    "tasks.json"
}

fn has_note(outcome: &Outcome, part: &str) -> bool {
    outcome.notes.iter().any(|note| note.contains(part))
}

fn is_a_little_late(job: &JobRecord) -> bool {
    job.missed() && job.finish_ns.is_some_and(|finish| finish < job.deadline_ns + ms(10))
}

fn dhalls_set_misses_only_under_sched_deadline(lab: &Lab) {
    let [ours, theirs] = ours_and_deadline(lab, "dhall.json", "500ms");
    assert_eq!((ours.jobs, ours.missed), (20, Some(0)), "{ours:?}");
    assert!(theirs.jobs == 20 && theirs.tasks[3].missed > Some(0), "{theirs:?}");
    // The first miss is the heavy task's, for want of a CPU and not from being throttled.
    let first = theirs.job_log.iter().flatten().find(|job| job.missed()).unwrap();
    assert!(first.task == "heavy" && is_a_little_late(first), "{theirs:?}");
    assert!(!has_note(&theirs, "refused") && !has_note(&theirs, "likely cause"), "{theirs:?}");
}

fn a_slow_run_is_named_as_the_likely_cause(lab: &Lab) {
    // The lab's loop is so slow that the file's own `run` would take seconds.
    let text = fs::read_to_string("slow-run.json").unwrap();
    fs::write("slow.json", text.replace("\"calibration\": 1 ", "\"calibration\": 100 ")).unwrap();
    for outcome in ours_and_deadline(lab, "slow.json", "100ms") {
        assert!(outcome.jobs > 0 && outcome.missed == Some(outcome.jobs), "{outcome:?}");
        assert!(has_note(&outcome, "likely cause of the misses"), "{outcome:?}");
    }
}

fn only_sched_deadline_refuses_a_pinned_thread(lab: &Lab) {
    let file = write_file(&[("free", 5, 20, ""), ("pinned", 5, 20, "'cpus': [1],")]);
    let [ours, theirs] = ours_and_deadline(lab, file, "100ms");
    assert_eq!((ours.jobs, ours.missed), (10, Some(0)), "{ours:?}");
    assert!(!has_note(&ours, "refused"), "{ours:?}");
    assert!(has_note(&theirs, "(pinned): SCHED_DEADLINE takes only threads that"), "{theirs:?}");
}

fn threads_beyond_the_bandwidth_run_as_ordinary_ones(lab: &Lab) {
    let file = write_file(&[("wide", 16, 20, "'instance': 4,")]);
    for outcome in ours_and_deadline(lab, file, "40ms") {
        assert!(has_note(&outcome, "2 refused, and run as ordinary threads"), "{outcome:?}");
        assert_eq!(outcome.jobs, 8, "{outcome:?}");
    }
}

/// On one CPU, the short period's releases fall within the long job, and each preempts it.
fn fifo_ranks_threads_by_period(lab: &Lab) {
    let file = write_file(&[("long", 350, 400, "'cpus': [0],"), ("short", 5, 10, "'cpus': [0],")]);
    let outcome = run_json(lab, &[file, "--under=fifo", "--duration=100ms"]).results.remove(0);
    assert_eq!((outcome.jobs, outcome.missed), (11, Some(0)), "{outcome:?}");
    let preemptions: Vec<u64> = outcome.tasks.iter().map(|task| task.preemptions).collect();
    // rt-app pins a thread in its first job, and moving there counts once.
    assert!(matches!(preemptions[..], [3..=5, 0..=1]), "{outcome:?}");
}
