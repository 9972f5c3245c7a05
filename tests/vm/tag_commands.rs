//! `tag`, `untag`, `list` and `doctor`, and what each command says when it cannot do its job.

use scx_llzl::runtime::control;
use serde_json::{Value, json};

use crate::harness::{Lab, Test};
use crate::support::{DEFAULTS, Stage, is_loaded, llzl, ms, sh, tag};
use crate::test;

pub fn tests() -> Vec<Test> {
    vec![
        test!(threads_are_tagged_listed_and_untagged).in_short_set().shared(DEFAULTS).everywhere(),
        test!(a_refusal_says_why_and_changes_nothing).shared(DEFAULTS).everywhere(),
        test!(what_is_missing_is_named).all_kernels(),
        test!(doctor_approves_of_the_running_scheduler).shared(DEFAULTS).everywhere(),
    ]
}

/// The message must hold the cause and the next step.
#[track_caller]
fn assert_refused(line: &str, status: i32, cause: &str, step: &str) {
    let ran = sh(line);
    let explained = ran.stderr.contains(cause) && ran.stderr.contains(step);
    assert!(explained && ran.code == Some(status) && ran.stdout.is_empty(), "{line}: {ran:?}");
}

fn threads_are_tagged_listed_and_untagged(_: &Lab) {
    let stage = Stage::default();
    let [a, b] = ["a\x1b[2J\"\n", "b"].map(|name| stage.thread(name, |_| ()).tid);
    sh(&format!("scx_llzl tag --wcet 1.5ms --deadline 10ms {b} {a} {b}")).success();

    let listing: Value = serde_json::from_str(&llzl(&["list", "--json"]).success()).unwrap();
    let [first, second] = &listing["tasks"].as_array().unwrap()[..] else { panic!("{listing}") };
    let expected = json!({"tid": a, "name": "a\x1b[2J\"\n", "wcet_ns": 1_500_000,
        "deadline_ns": ms(10), "period_ns": ms(10), "missed": 0, "overruns": 0});
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&first[key], value, "{key}");
    }
    assert!(second["tid"] == b && second["jobs"].is_u64(), "{second}");
    let text = llzl(&["list"]).success();
    assert!(
        text.lines().count() == 3 && text.contains("1.5ms") && !text.contains('\x1b'),
        "{text}"
    );

    sh(&format!("scx_llzl untag {a} {b}")).success();
    assert_eq!(llzl(&["list", "--json"]).success(), "{\"tasks\":[]}\n");
}

fn a_refusal_says_why_and_changes_nothing(_: &Lab) {
    let stage = Stage::default();
    let tagged = stage.thread("tagged", |_| ()).tagged(tag(1, 10, 10)).tid;
    let plain = stage.thread("plain", |_| ()).tid;
    let state = || {
        let tags: Vec<_> =
            control::list().unwrap().iter().map(|thread| (thread.tid, thread.tag)).collect();
        (control::status().unwrap(), tags)
    };
    let before = state();
    let ask = "scx_llzl tag --wcet 2ms --deadline 10ms";
    for (line, status, cause, step) in [
        ("scx_llzl".into(), 1, "llzl", "already loaded"),
        (format!("{ask} {tagged} {plain} 4000000"), 1, "4000000", "ps "),
        (format!("scx_llzl untag {tagged} {plain}"), 1, "not tagged", "list"),
        (
            format!("scx_llzl tag --wcet 11ms --deadline 10ms {tagged}"),
            2,
            "above the deadline",
            "lower",
        ),
        (format!("setpriv --reuid 1000 {ask} {plain}"), 1, "root", "--group"),
    ] {
        assert_refused(&line, status, cause, step);
        assert_eq!(state(), before, "{line}");
    }
}

fn what_is_missing_is_named(_: &Lab) {
    let hide_sched_ext = "unshare -m sh -c 'mount -t tmpfs none /sys/kernel && scx_llzl'";
    for (line, cause, step) in [
        (hide_sched_ext, "has no sched_ext", "CONFIG_SCHED_CLASS_EXT"),
        ("setpriv --reuid 1000 scx_llzl", "no privilege", "sudo"),
        ("scx_llzl tag --wcet 1ms --deadline 5ms 1", "not running", "start it"),
        ("scx_llzl untag 1", "not running", "start it"),
        ("scx_llzl list --json", "not running", "start it"),
        ("scx_llzl exec -- echo started", "not running", "start it"),
    ] {
        assert_refused(line, 1, cause, step);
        assert!(!is_loaded() && !std::path::Path::new(control::SOCKET).exists(), "{line}");
    }
}

fn doctor_approves_of_the_running_scheduler(lab: &Lab) {
    let text = llzl(&["doctor"]).success();
    assert!(text.contains("scheduler: ours") && text.contains("ok       exec:"), "{text}");
    assert_eq!(text.contains("preemption: PREEMPT_RT"), lab.kernel.name() == "rt", "{text}");
    let as_user = sh("setpriv --reuid 1000 scx_llzl doctor");
    assert!(as_user.code == Some(1) && as_user.stdout.contains("sudo"), "{as_user:?}");
}
