//! A kept file of each format that users store opens whole. Never change one; add another beside it.
//!
//! The readers of the tag journal and of adopted threads' receipts are private, so their kept files are
//! opened by tests beside them.

#![allow(clippy::unwrap_used)]

#[allow(dead_code)]
#[path = "../benches/lab/summary/results.rs"]
mod results;
#[path = "../benches/lab/row.rs"]
mod row;
#[path = "../benches/lab/suite.rs"]
mod suite;

use std::path::{Path, PathBuf};

use scx_llzl::rules::Config;
use scx_llzl::time::{Instant, Span};
use scx_llzl::trace::{Event, Reader};
use scx_llzl::workload::{self, Task};
use scx_llzl::{experiment, policy::Policy};
use suite::Suite;

fn kept(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

#[test]
fn trace_1() {
    let mut reader = Reader::open(kept("traces/version-1.trace")).unwrap();
    let events: Vec<Event> = reader.by_ref().map(|record| record.unwrap().event).collect();
    assert_eq!((reader.header().policy, reader.header().margin), (Policy::Llzl, Span(400_000)));
    assert_eq!((events.len(), reader.cut_short()), (18, false));
    assert_eq!(events[17], Event::Untag { tid: 4_194_303 });
}

#[test]
fn trace_2() {
    let mut reader = Reader::open(kept("traces/version-2.trace")).unwrap();
    let events: Vec<Event> = reader.by_ref().map(|record| record.unwrap().event).collect();
    let has = |wanted: fn(&Event) -> bool| events.iter().any(wanted);
    assert!(!reader.cut_short());
    assert!(has(|event| matches!(event, Event::Terms { .. })));
    assert!(has(|event| matches!(event, Event::Blocked { .. })));
    assert!(has(|event| matches!(event, Event::Woken { .. })));
}

#[test]
fn trace_3() {
    let mut reader = Reader::open(kept("traces/version-3.trace")).unwrap();
    let events: Vec<Event> = reader.by_ref().map(|record| record.unwrap().event).collect();
    assert!(!reader.cut_short());
    assert!(events.contains(&Event::Behind { tid: 4_194_303, jobs: 9, missed: 8 }));
}

#[test]
fn config_1() {
    assert_eq!(Config::load(&kept("config/v1.toml")).unwrap().count(), 4);
    assert_eq!(Config::load(&kept("config/v1-adopt.toml")).unwrap().count(), 3);
}

#[test]
fn job_table_1() {
    let servo = Task {
        name: "servo".into(),
        release: Instant::ZERO,
        wcet: Span::micros(250),
        deadline: Span::millis(1),
        period: Some(Span::millis(2)),
        cpus: Some("0,2-3".parse().unwrap()),
        actual: Some(Span(200_001)),
        ..Task::default()
    };
    let start_up = Task {
        name: "=start-up".into(),
        release: Instant::ZERO + Span::millis(5),
        wcet: Span::millis(200),
        deadline: Span::secs(2),
        period: None,
        cpus: None,
        actual: None,
        ..Task::default()
    };
    let workload = workload::load(kept("tables/written-1.csv")).unwrap();
    assert_eq!((workload.tasks, workload.warnings), (vec![servo, start_up], vec![]));
}

/// Only users' own programs read these, so the columns must stay where they are.
#[test]
fn experiment_1() {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.serialize(experiment::Row::default()).unwrap();
    let written = writer.into_inner().unwrap();
    let columns = |bytes: &[u8]| -> Vec<String> {
        csv::Reader::from_reader(bytes).headers().unwrap().iter().map(Into::into).collect()
    };
    let before = columns(&std::fs::read(kept("experiments/format-1.csv")).unwrap());
    assert_eq!(columns(&written)[..before.len()], before);
}

#[test]
fn benchmark_results_1() {
    let results = results::Results::read(&kept("benchmarks/version-1.jsonl")).unwrap();
    assert_eq!(results.suites().len(), 10);
    let periodic = results.of(Suite::Periodic).under("deadline").at(&[0.9]);
    assert_eq!(
        (periodic.missed_percent(), periodic.max("max_lateness")),
        (Some(2.0), Some(1250.5))
    );
    assert_eq!(results.of(Suite::Latency).case("idle CPU").max("median"), Some(80.5));
    let failure = "llzl-plus/user did not finish: the scheduler did not load";
    assert!(results.provenance(Suite::Soak).contains(failure));
}
