//! `report`, on traces from the simulator.

mod page;
mod perfetto;

use std::fs;
use std::process::{Command, Output};

use scx_llzl::report::{Options, Report};
use scx_llzl::trace::{Event, Reader, Writer};
use serde_json::{Value, json};
use tempfile::TempDir;

const SEPARATING: &str = include_str!("../../../examples/separating.csv");
/// A name that would run as a script, or drive a terminal, if it were not kept as text.
const HOSTILE: &str = "</script><img src=x onerror=document.title=1><!--\u{1b}[2J";

/// A folder that holds a file named `trace`.
struct Traced(TempDir);

impl Traced {
    fn simulate(table: &str, flags: &str) -> Self {
        let traced = Self(tempfile::tempdir().unwrap());
        traced.write("table.csv", table);
        traced.success(&format!("sim table.csv --trace trace {flags}"));
        traced
    }

    /// The worked example, with its job `e` given a hostile name.
    fn separating(policy: &str) -> Self {
        let traced = Self::simulate(SEPARATING, &format!("--cpus 2 --policy {policy}"));
        traced.doctor(|event| match event {
            Event::Tag { name, .. } if name == "e" => *name = HOSTILE.into(),
            _ => {}
        });
        traced
    }

    fn doctor(&self, change: impl Fn(&mut Event)) {
        let reader = Reader::open(self.0.path().join("trace")).unwrap();
        let mut writer = Writer::create(self.0.path().join("doctored"), reader.header()).unwrap();
        for mut record in reader.map(Result::unwrap) {
            change(&mut record.event);
            writer.write(&record).unwrap();
        }
        writer.finish().unwrap();
        self.write("trace", self.read("doctored"));
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join(name)).unwrap()
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), content).unwrap();
    }

    fn llzl(&self, words: &str) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_scx_llzl"));
        command.current_dir(&self.0).args(words.split_whitespace()).output().unwrap()
    }

    fn success(&self, words: &str) -> String {
        let output = self.llzl(words);
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    fn json(&self, flags: &str) -> Value {
        serde_json::from_str(&self.success(&format!("report trace --json {flags}"))).unwrap()
    }
}

fn kinds(report: &Value) -> Vec<&str> {
    let violations = report["violations"].as_array().unwrap();
    violations.iter().map(|violation| violation["kind"].as_str().unwrap()).collect()
}

#[test]
fn the_worked_example_is_clean_under_llzl() {
    let report = Traced::separating("llzl").json("");
    let fields = ["jobs", "missed", "preemptions", "dropped_events", "violations", "cut_short"];
    assert_eq!(json!(fields.map(|field| &report[field])), json!([5, 0, 1, 0, [], false]));
    let task = &report["tasks"][4];
    assert_eq!(task["name"], HOSTILE);
    assert_eq!(task["response"]["p99_ns"], 70_000_000);
    assert_eq!(task["suggested_wcet_ns"], 48_000_000);
}

#[test]
fn an_edf_trace_passes_as_edf_and_fails_as_llzl() {
    let traced = Traced::separating("edf");
    let report = traced.json("");
    assert_eq!((kinds(&report), &report["misses"][0]["cause"]), (vec![], &json!("overload")));
    let audited = traced.json("--policy llzl");
    for kind in ["needless-preemption", "missing-preemption"] {
        assert!(kinds(&audited).contains(&kind), "{audited}");
    }
    assert_eq!(kinds(&traced.json("--policy llzl --latency 1s")), [""; 0]);
    let text = traced.success("report trace --policy llzl");
    assert!(text.contains("1 overload") && text.contains("should have waited"), "{text}");
    assert!(text.contains("<!--\\u{1b}[2J") && !text.contains('\u{1b}'), "{text}");
}

#[test]
fn each_miss_is_accounted_for_in_json_and_in_text() {
    let table = "name,wcet,deadline,period\na,6ms,10ms,10ms\nb,6ms,10ms,10ms";
    let traced = Traced::simulate(table, "--cpus 1 --duration 50ms");
    let (report, text) = (traced.json(""), traced.success("report trace"));
    let misses = report["misses"].as_array().unwrap();
    assert!(misses.len() > 2, "{report}");
    for miss in misses {
        let parts = miss["parts"].as_array().unwrap();
        let total: i64 = parts.iter().map(|part| part["time_ns"].as_i64().unwrap()).sum();
        assert_eq!(miss["lateness_ns"], total - 10_000_000);
        assert!(parts.contains(&json!({"kind": "running", "time_ns": 6_000_000})), "{miss}");
        let rival = if miss["task"] == "a" { json!(["b", 2]) } else { json!(["a", 1]) };
        assert!(parts.iter().any(|part| json!([part["task"], part["tid"]]) == rival), "{miss}");
        assert!(text.contains(miss["explanation"].as_str().unwrap()), "{text}");
    }
    let traced = Traced::simulate("name,wcet,deadline\na,12ms,10ms", "--cpus 1");
    assert_eq!(traced.json("")["misses"][0]["cause"], "wcet-above-deadline");
    assert!(traced.success("report trace").contains("Misses: 1 wcet-above-deadline"));
}

#[test]
fn the_json_is_the_librarys_report() {
    let traced = Traced::separating("edf");
    let printed = traced.json("");
    let mut trace = Reader::open(traced.0.path().join("trace")).unwrap();
    assert_eq!(printed, json!(Report::read(&mut trace, &Options::default()).unwrap()));
}

#[test]
fn a_doctored_file_is_caught() {
    let traced = Traced::separating("llzl");
    traced.doctor(|event| {
        if let Event::Preempt { cpu, victim, .. } = event {
            (*cpu, *victim) = (1 - *cpu, 4);
        }
    });
    assert!(kinds(&traced.json("")).contains(&"wrong-victim"));
}

#[test]
fn a_cut_file_opens_and_says_so() {
    let traced = Traced::separating("llzl");
    let whole = traced.read("trace");
    traced.write("trace", &whole[..whole.len() - 40]);
    assert!(traced.success("report trace").contains("cut short"));
    let report = traced.json("");
    assert_eq!((&report["cut_short"], kinds(&report)), (&json!(true), vec![]));
}

#[test]
fn events_are_printed_one_to_a_line() {
    let traced = Traced::separating("llzl");
    let text = traced.success("report trace --events");
    let lines: Vec<Value> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(
        (&lines[0]["policy"], &json!(lines.len() - 1)),
        (&json!("llzl"), &traced.json("")["events"])
    );
    let preemption = lines.iter().find(|line| line["event"] == "preempt").unwrap();
    assert_eq!((&preemption["time_ns"], &preemption["victim"]), (&json!(120_000_000), &json!(2)));
}

#[test]
fn the_terms_of_llzl_plus_are_printed_among_the_events_and_audited() {
    let traced = Traced::simulate(include_str!("../../../examples/dhall.csv"), "--cpus 2");
    let text = traced.success("report trace --events");
    let lines: Vec<Value> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let report = traced.json("");
    assert_eq!(report["events"], lines.len() - 1);
    assert_eq!((kinds(&report), &report["audit"]["unjudged"]), (vec![], &json!(0)));
    let heavy = lines.iter().find(|line| line["event"] == "terms" && line["tid"] == 3).unwrap();
    let expected = json!({
        "time_ns": 0, "event": "terms", "tid": 3, "stage": "eager", "in_lane": false,
        "reserve_ns": 10_000_000, "grace_ns": 100_000_000,
        "booking": {"lane": 0, "deadline_ns": 100_000_000, "reserve_ns": 0},
    });
    assert_eq!(heavy, &expected);
}

#[test]
fn bad_input_is_refused_and_the_trace_left_alone() {
    let traced = Traced::separating("llzl");
    let whole = traced.read("trace");
    traced.write("newer", [&whole[..8], &[9], &whole[9..]].concat());
    for (words, cause) in [
        ("table.csv", "is not a trace"),
        ("newer", "version 9 trace, from a newer"),
        ("absent", "cannot read the trace absent"),
        (".", "cannot read the trace ."),
        ("trace --html ./trace", "the trace and --html are the same file"),
        ("trace --html new --perfetto ./new", "--html and --perfetto are the same file"),
        ("trace --from 1s", "add --html or --perfetto"),
        ("trace --html page --from 2s --to 1s", "is not after"),
    ] {
        let output = traced.llzl(&format!("report {words}"));
        assert_eq!((output.status.code(), output.stdout.len()), (Some(2), 0), "{words}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(cause), "{output:?}");
    }
    assert_eq!(traced.read("trace"), whole);
    assert_eq!(traced.llzl("report trace --html /dev/full").status.code(), Some(1));
}

/// The figures are those that the release which could still judge this trace gave.
#[test]
fn a_trace_of_the_earlier_llzl_plus_keeps_its_figures_and_goes_unjudged() {
    let traced = Traced(tempfile::tempdir().unwrap());
    traced.write("trace", include_bytes!("../../fixtures/traces/version-1-plus.trace"));
    let report = traced.json("--html page.html");
    let figures = ["events", "jobs", "missed", "preemptions"].map(|name| &report[name]);
    assert_eq!(json!(figures), json!([704, 104, 5, 44]));
    let miss = report["misses"].as_array().unwrap().last().unwrap();
    assert_eq!(
        json!([miss["cause"], miss["explanation"]]),
        json!([
            "overload",
            "283.939ms = 160.705ms given up for t6, t5, t1 and others + 109.66ms running + 13.574ms running its earlier jobs, made late by t6"
        ])
    );
    let audit = &report["audit"];
    assert_eq!(json!([audit["decisions"], audit["unjudged"]]), json!([151, 151]));
    let verdict = format!("cannot judge them; {}", audit["cannot_judge"].as_str().unwrap());
    for shown in
        [traced.success("report trace"), String::from_utf8(traced.read("page.html")).unwrap()]
    {
        assert!(shown.contains(&verdict) && !shown.contains("no violation"), "{shown}");
    }
}
