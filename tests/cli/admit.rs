//! `admit`: its verdicts as exit statuses, text and JSON.

use std::process::{Command, Output};

use serde_json::{Value, json};

const DHALL: &str = include_str!("../../examples/dhall.csv");

fn admit(workload: &str, flags: &str) -> Output {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, workload).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_scx_llzl"));
    command.arg("admit").arg(file.path()).args(flags.split(' ')).output().unwrap()
}

/// The document, once its verdict has been checked against the exit status.
#[track_caller]
fn document(workload: &str, flags: &str, verdict: &str) -> Value {
    let output = admit(workload, &format!("{flags} --json"));
    let document: Value = serde_json::from_slice(&output.stdout).unwrap();
    let status = json!({"guaranteed": 0, "unproven": 3, "infeasible": 4})[verdict].as_i64();
    assert_eq!(document["verdict"], verdict, "{document}");
    assert_eq!(output.status.code().map(i64::from), status);
    document
}

fn reason(document: &Value) -> &str {
    document["reason"].as_str().unwrap()
}

#[test]
fn dhalls_set_gets_each_verdict() {
    let guaranteed = document(DHALL, "--cpus 2", "guaranteed");
    let (wcet, period) = (90_000_000, 100_000_000);
    // It has a lane to itself, and so its laxity less the costs.
    let allowance = guaranteed["tasks"][2]["allowance_ns"].as_i64().unwrap();
    assert!((8_600_000..8_700_000).contains(&allowance), "{guaranteed}");
    let heavy = json!({
        "name": "heavy", "wcet_ns": wcet, "deadline_ns": period, "period_ns": period,
        "guaranteed": true, "allowance_ns": allowance,
    });
    assert_eq!(guaranteed["tasks"].as_array().unwrap()[2..], [heavy]);

    let unproven = document(DHALL, "--cpus 2 --policy edf", "unproven");
    assert_eq!(unproven["simulation"]["late_tasks"], json!(["heavy"]));
    assert!(reason(&unproven).contains("jobs missed (heavy)"), "{unproven}");

    assert!(reason(&document(DHALL, "--cpus 1", "infeasible")).starts_with("heavy needs 90%"));
}

#[test]
fn an_unproven_set_may_simulate_cleanly() {
    let separating = include_str!("../../examples/separating.csv");
    let unproven = document(separating, "--cpus 2 --policy llzl", "unproven");
    assert!(reason(&unproven).contains("simulation shows no miss in 5 jobs"), "{unproven}");
}

#[test]
fn a_demanded_guarantee_is_shown_in_a_set_that_cannot_have_one_and_the_advice_works() {
    let table =
        "name,wcet,deadline,period,guarantee\nvital,3ms,10ms,10ms,yes\nbulk,8ms,10ms,10ms,\n";
    let infeasible = document(table, "--cpus 1", "infeasible");
    assert_eq!([0, 1].map(|index| &infeasible["tasks"][index]["guaranteed"]), [true, false]);
    let text = String::from_utf8(admit(table, "--cpus 1").stdout).unwrap();
    assert!(text.lines().any(|line| line.starts_with("vital") && line.ends_with("yes")), "{text}");

    let (_, advice) = reason(&infeasible).split_once("it would be guaranteed ").unwrap();
    let wcet = advice.strip_prefix("on 2 CPUs, or if the WCET of bulk were ").unwrap();
    document(table, "--cpus 2", "guaranteed");
    document(&table.replace("8ms", wcet), "--cpus 1", "guaranteed");
}

#[test]
fn the_margin_and_the_share_are_flags() {
    let full = "name,wcet,deadline,period\na,10ms,10ms,10ms\n";
    document(full, "--cpus 1", "infeasible");
    document(full, "--cpus 1 --untagged-share 0", "unproven");
    document(full, "--cpus 1 --untagged-share 0 --margin 0us", "guaranteed");
}

#[test]
fn bad_flags_are_usage_errors() {
    for flags in ["--cpus 0", "--cpus 513", "--cpus 2 --untagged-share 100", "--cpus 2 --margin 5"]
    {
        let output = admit(DHALL, flags);
        assert_eq!((output.status.code(), output.stdout.len()), (Some(2), 0), "{flags}");
    }
}

#[test]
fn a_name_stays_text_in_the_reason() {
    let output = admit("name,wcet,deadline\n\"a\x1b[2J\",2ms,1ms\n", "--cpus 1");
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(
        text.contains("infeasible: the WCET of a\\u{1b}[2J") && !text.contains('\x1b'),
        "{text}"
    );
}

/// An rt-app file with two light deadline threads that have these events, and an ordinary one.
fn rt_app(events: &str) -> String {
    let deadline = r#""policy": "SCHED_DEADLINE", "dl-runtime": 1000, "dl-period": 10000"#;
    let timer = r#""timer": {"ref": "unique", "period": 10000}"#;
    format!(
        r#"{{"tasks": {{"rt": {{"instance": 2, {deadline}, {events}, {timer}}}, "hog": {{"run": 1000}}}}}}"#
    )
}

#[test]
fn an_rt_app_file_has_an_entry_for_each_deadline_thread() {
    let guaranteed = document(&rt_app(r#""run": 500"#), "--cpus 2", "guaranteed");
    assert_eq!(guaranteed["tasks"].as_array().unwrap().len(), 2);
}

#[test]
fn locks_are_not_modelled_and_so_never_guaranteed() {
    let locking = rt_app(r#""lock": "m", "run": 500, "unlock": "m""#);
    let unproven = document(&locking, "--cpus 2", "unproven");
    assert!(unproven["unmodelled"][0].as_str().unwrap().contains("lock"), "{unproven}");
    assert!(reason(&unproven).contains("not all is modelled"), "{unproven}");
}

#[test]
fn a_forgotten_period_is_infeasible_with_a_hint() {
    let file = r#"{"tasks": {"t": {"instance": 5, "policy": "SCHED_DEADLINE", "runtime": 200,
                   "timer": {"ref": "unique", "period": 1000}}}}"#;
    let infeasible = document(file, "--cpus 2", "infeasible");
    assert!(infeasible["warnings"].to_string().contains("dl-period"), "{infeasible}");
}
