use super::*;
use crate::time::{Instant, Span};
use crate::workload::Task;
use crate::workload::limits::MAX_VALUES;

/// A file with one task, `t`, whose keys begin on line 2. Its default policy is SCHED_DEADLINE.
fn file_of(keys: &str) -> String {
    format!("{{'global': {{'default_policy': 'SCHED_DEADLINE'}}, 'tasks': {{'t': {{\n{keys}}}}}}}")
}

fn task_of(keys: &str) -> Workload {
    parse(&file_of(keys)).unwrap_or_else(|error| panic!("{keys}: {error}"))
}

#[test]
fn the_lenient_syntax_is_read() {
    let workload = parse(
        r#"// a comment
        { /* another, with a } */ 'global': {"duration": 02, "lock_pages": FALSE, "logdir": Null},
          "tasks": {"caf\u00e9 \ud83d\ude00\t": {"policy": "SCHED_DEADLINE", "instance": 2,
            "delay": 7, "cpus": [1, 3,], "dl-runtime": 100, "dl-period": 1000, "dl-deadline": 900,
            "run0": 30, "runtime1": 50, "timer": {"ref": "unique", "period": 1000,},},},}"#,
    )
    .unwrap();
    let task = |name: &str| Task {
        name: name.into(),
        release: Instant(7_000),
        wcet: Span::micros(100),
        deadline: Span::micros(900),
        period: Some(Span::millis(1)),
        cpus: Some("1,3".parse().unwrap()),
        actual: Some(Span::micros(80)),
        ..Task::default()
    };
    assert_eq!(workload.tasks, [task("café 😀\t-0"), task("café 😀\t-1")]);
    assert_eq!(workload.duration, Some(Span::secs(2)));
    assert_eq!((workload.warnings, workload.unmodelled), (vec![], vec![]));
}

#[test]
fn a_reservation_follows_the_defaults_then_the_old_keys() {
    for (keys, expected) in [
        ("'dl-runtime': 2, 'run': 1", [2, 2, 2]),
        ("'dl-runtime': 2, 'dl-period': 9, 'run': 1", [2, 9, 9]),
        ("'dl-runtime': 2, 'period': 9, 'run': 1", [2, 2, 2]),
        ("'runtime': 2, 'period': 9, 'deadline': 7", [2, 7, 9]),
        ("'runtime': 2, 'dl-period': 9, 'deadline': 7", [2, 9, 9]),
        ("'dl-runtime': 8, 'dl-deadline': 3, 'dl-period': 9, 'run': 1", [8, 3, 9]),
        ("'phases': {'p': {'dl-runtime': 2, 'dl-period': 9, 'run': 1}}", [2, 9, 9]),
        (
            "'policy': 'SCHED_OTHER', 'phases': {'a': {'run': 1},
             'b': {'policy': 'SCHED_DEADLINE', 'dl-runtime': 2, 'dl-period': 9, 'run': 1},
             'c': {'dl-runtime': 3, 'dl-period': 5, 'run': 1}}",
            [3, 5, 5],
        ),
    ] {
        let task = &task_of(keys).tasks[0];
        assert_eq!([task.wcet, task.deadline, task.period.unwrap()], expected.map(Span::micros));
    }
}

#[test]
fn only_the_policy_makes_a_deadline_thread() {
    assert_eq!(task_of("'policy': 'SCHED_FIFO', 'dl-runtime': 2, 'run': 1").tasks, []);
}

#[test]
fn a_reservation_that_no_policy_uses_gets_a_warning() {
    for (keys, warns) in [
        ("'dl-runtime': 2", true),
        ("'phases': {'p': {'dl-period': 9, 'run': 1}}", true),
        ("'policy': 'SCHED_FIFO', 'dl-runtime': 2", true),
        ("'policy': 'SCHED_OTHER', 'dl-runtime': 2, 'dl-deadline': 9", true),
        ("'policy': 'SCHED_OTHER', 'dl-runtime': 2", false),
        ("'policy': 'SCHED_DEADLINE', 'dl-runtime': 2", false),
    ] {
        let warnings =
            parse(&format!("{{'tasks': {{'t': {{{keys}, 'run': 1}}}}}}")).unwrap().warnings;
        assert_eq!(warnings.concat().contains("is not a deadline thread"), warns, "{keys}");
    }
}

#[test]
fn a_repeated_key_keeps_its_first_place_and_its_last_value() {
    let workload = task_of("'dl-runtime': 9, 'run': 1, 'sleep': 2,\n'run': 3");
    let timed = |word, micros| Event::Timed(word, Span::micros(micros));
    let events = &workload.rt_app.unwrap().tasks[0].phases[0].events;
    assert_eq!(*events, [timed("run", 3), timed("sleep", 2)]);
    assert!(workload.warnings[0].starts_with("line 3: \"run\" is repeated"));
}

#[test]
fn a_task_loops_for_ever_and_a_phase_once() {
    let end =
        |keys: &str| task_of(&format!("'dl-runtime': 9, {keys}")).rt_app.unwrap().tasks[0].end();
    assert_eq!(end("'run': 5"), None);
    assert_eq!(end("'loop': 3, 'run': 5"), Some(Span::micros(15)));
    let phases = "'phases': {'a': {'run': 5}, 'b': {'loop': 4, 'sleep': 1}}";
    assert_eq!(end(phases), None);
    assert_eq!(end(&format!("'loop': 2, {phases}")), Some(Span::micros(18)));
}

#[test]
fn likely_mistakes_get_a_warning() {
    for (keys, warning) in [
        ("'runtime': 200, 'timer': {'period': 1000}", "set \"dl-period\": 1000"),
        ("'dl-runtime': 2, 'dl-period': 9, 'timer': {'period': 5}", "set \"dl-period\": 5"),
        ("'dl-runtime': 2, 'dl-period': 9, 'run': 3, 'yield': ''", "overruns"),
        ("'dl-runtime': 2, 'dl-deadline': 9, 'run': 1", "above its period"),
        ("'dl-runtime': 2, 'dl_period': 9, 'run': 1", "\"dl_period\" in \"t\" is unknown"),
        ("'dl-runtime': 2, 'run': 1, 'phases': {'p': {'run': 1}}", "outside its phases"),
        ("'dl-runtime': 2, 'run': 1}", "the text after it is ignored"),
    ] {
        let warnings = task_of(keys).warnings;
        assert!(warnings.len() == 1 && warnings[0].contains(warning), "{keys}: {warnings:?}");
    }
}

#[test]
fn what_the_model_leaves_out_is_named() {
    for (keys, gap) in [
        ("'lock': 'm', 'unlock': 'm', 'barrier': 'b', 'yield': 0", "uses barrier, lock, unlock"),
        ("'policy': 'SCHED_OTHER', 'sem_post': 's', 'memrun': {}", "uses memrun, sem_post"),
        ("'policy': 'SCHED_RR', 'run': 1", "is SCHED_RR"),
        ("'run': 1", "no single timer"),
        ("'timer': {'period': 11}", "a timer of 11us"),
        ("'instance': 2, 'timer': {'ref': 'tick', 'period': 9}", "shares a timer"),
        ("'loop': 5, 'yield': 0", "stops after"),
        ("'phases': {'a': {'run': 1, 'yield': 0}, 'b': {'run': 2, 'yield': 0}}", "that differ"),
        ("'phases': {'a': {'cpus': [0], 'yield': 0}, 'b': {'yield': 0}}", "changes its CPUs"),
    ] {
        let gaps = task_of(&format!("'dl-runtime': 2, 'dl-period': 9, {keys}")).unmodelled;
        assert!(gaps.len() == 1 && gaps[0].contains(gap), "{keys}: {gaps:?}");
    }
}

#[test]
fn a_bad_task_is_refused_with_its_line_and_cause() {
    for (keys, start) in [
        ("'run': 1.5", "line 2: \"run\" must be a whole number of microseconds, not 1.5"),
        ("'run': -1", "line 2: \"run\" must be a number of microseconds from 0"),
        ("'lock': ['m']", "line 2: \"lock\" must be a string, not an array"),
        ("'timer': 5", "line 2: \"timer\" must be an object"),
        ("'policy': 'deadline'", "line 2: \"policy\" must be one of SCHED_OTHER,"),
        ("'run': 1, 'cpus': [512]", "line 2: \"cpus\" must be a number from 0 to the limit of 511"),
        ("'run': 1, 'instance': 32769", "line 2: \"instance\" must be a number from 0 to the"),
        ("'phases': {}", "line 1: task \"t\" has no events"),
        ("'phases': {\n'p': {'duration': 5}}", "line 3: phase \"p\" of task \"t\" has no events"),
        ("\n'suspend', 'run': 1", "line 3: syntax error: \"suspend\" has no value"),
        ("'run': 1\n'sleep': 1", "line 3: syntax error: expected ',' or '}' at: 'sleep'"),
        ("'run': 1ms", "line 2: syntax error: expected a value at: 1ms"),
        ("'run': 1 /* \n", "line 2: syntax error: this comment never closes"),
        ("'lock': 'm\n", "line 2: syntax error: this string never closes"),
        ("'phases': {", "line 2: syntax error: the file ends"),
    ] {
        let error = parse(&file_of(&format!("'dl-runtime': 9, {keys}"))).unwrap_err().0;
        assert!(error.starts_with(start), "{keys}: {error}");
    }
}

#[test]
fn each_limit_is_enforced() {
    let crowd = "{'instance': 20000, 'run': 1}";
    for (text, limit) in [
        (format!("{{'a': {}", "[".repeat(100_000)), "limit of 32 levels"),
        (format!("{{'a': [{}]}}", "0,".repeat(MAX_VALUES)), "limit of 2000000 values"),
        (format!("{{'tasks': {{'a': {crowd}, 'b': {crowd}}}}}"), "limit of 32768 threads"),
        (format!("{{'tasks': {{'{}': {crowd}}}}}", "n".repeat(256)), "limit of 255 bytes"),
        ("{'tasks': {}, 'global': {'duration': 2592001}}".into(), "limit of 2592000"),
    ] {
        let error = parse(&text).unwrap_err().0;
        assert!(error.contains(limit), "{error}");
    }
}
