//! The real bpftrace and perf, with the scripts that we ship, count what the trace holds.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::process::Command;

use scx_llzl::time::Span;
use scx_llzl::trace::{Event, Record};

use crate::harness::{Kernel, Lab, Test};
use crate::support::{Process, Scheduler, read_trace, sh, within};
use crate::test;

pub fn tests() -> Vec<Test> {
    let bpftrace = test!(bpftrace_agrees_with_the_trace).kernels(&[Kernel::Latest]);
    let with_script = |test: Test, (name, _)| test.file(format!("dist/bpftrace/{name}.bt"));
    let bpftrace = SCRIPTS.into_iter().fold(bpftrace, with_script);
    // This bpftrace looks for tracefs in its old place first.
    let bpftrace = bpftrace.may_log("Automounting of tracing to debugfs");
    let perf = test!(perf_agrees_with_the_trace).and_long().both_engines();
    vec![
        bpftrace.long().file("/usr/bin/bpftrace").time_limit(Span::secs(90)),
        perf.file("/usr/bin/perf").file("dist/perf/record-probes"),
    ]
}

/// Each script, and how many probes it attaches to.
const SCRIPTS: [(&str, usize); 3] = [("misses", 2), ("laxity", 2), ("preemptions", 1)];
/// `urgent` preempts at zero laxity, and `greedy` overruns and misses.
const TABLE: &str = "name,release,wcet,deadline,period,actual
a,0,40ms,100ms,100ms,
b,0,40ms,100ms,100ms,
urgent,5ms,4ms,4050us,25ms,
greedy,50ms,2ms,4ms,100ms,6ms
";
const RUN: &str = "scx_llzl run set.csv --under llzl-plus --duration 200ms";

fn start(lab: &Lab) -> Scheduler {
    fs::write("set.csv", TABLE).unwrap();
    Scheduler::start(lab, &["--probes", "--trace", "trace"])
}

/// The probe that a record fires, and the thread that it names.
fn probe(record: &Record) -> Option<(&'static str, i64)> {
    let name = match record.event {
        Event::Release { .. } => "release",
        Event::ZeroLaxity { .. } => "zero_laxity",
        Event::Preempt { .. } => "preempt",
        Event::Miss { .. } => "miss",
        Event::Overrun { .. } => "overrun",
        _ => return None,
    };
    Some((name, record.event.tid()?.into()))
}

fn bpftrace_agrees_with_the_trace(lab: &Lab) {
    let scheduler = start(lab);
    let attach = |(script, probes): (&str, usize)| {
        let mut command = Command::new("bpftrace");
        command.args(["-p", &scheduler.pid().to_string(), &format!("{script}.bt")]);
        let process = Process::spawn(command.stdout(File::create(script).unwrap()));
        let attached = || {
            let held = sh(&format!("cat /proc/{}/fdinfo/* || true", process.tid())).stdout;
            held.matches("prog_type:").count() >= probes && held.contains("tfd:")
        };
        assert!(within(Span::secs(25), attached), "{script}.bt did not attach");
        process
    };
    let mut observers = SCRIPTS.map(attach);
    sh(RUN).success();
    // Each prints its maps and ends when the scheduler does.
    scheduler.stop();
    observers.iter_mut().for_each(|process| assert!(process.0.wait().unwrap().success()));

    let mut expected = BTreeMap::new();
    for record in read_trace("trace").1 {
        let key = match (probe(&record), &record.event) {
            (Some((_, tid)), Event::Preempt { victim, .. }) => {
                format!("@preempted[{tid}, {victim}]")
            }
            (Some(("miss", tid)), _) => format!("@misses[{tid}]"),
            (Some(("overrun", tid)), _) => format!("@overruns[{tid}]"),
            (Some((histogram, _)), _) => format!("@{histogram}_us"),
            (None, _) => continue,
        };
        *expected.entry(key).or_insert(0) += 1;
    }
    let printed = sh("cat misses laxity preemptions").success();
    println!("{printed}");
    assert_eq!(map_totals(&printed), expected);
    for map in ["@preempted", "@misses", "@overruns", "@release_us", "@zero_laxity_us"] {
        assert!(expected.keys().any(|key| key.starts_with(map)), "the workload left {map} empty");
    }
}

/// Each count that bpftrace printed, and the sum of each histogram.
fn map_totals(printed: &str) -> BTreeMap<String, u64> {
    let (mut totals, mut map) = (BTreeMap::new(), "");
    for line in printed.lines() {
        let count = match (line.split_once(':'), line.split_once('|')) {
            (Some((name, count)), _) if line.starts_with('@') => {
                map = name;
                count
            }
            (_, Some((bucket, _))) => bucket.split_whitespace().last().unwrap(),
            _ => continue,
        };
        *totals.entry(map.into()).or_insert(0) += count.trim().parse().unwrap_or(0);
    }
    totals
}

fn perf_agrees_with_the_trace(lab: &Lab) {
    let scheduler = start(lab);
    // The pause lets the scheduler fire its last batch.
    let (pid, engine) = (scheduler.pid(), lab.engine.name());
    sh(&format!("./record-probes {pid} sh -c '{RUN} --engine {engine} && sleep 1'")).success();
    scheduler.stop();

    // sdt_scx_llzl:miss: (55d0c0) arg1=103 arg2=1 arg3=-4000 arg4=9000000 arg5=4000
    let samples = sh("perf script --fields event,trace").success();
    let seen = samples.lines().map(|line| {
        let values = line.split_whitespace().filter_map(|word| word.split_once('='));
        let arguments: Vec<i64> = values.map(|(_, value)| value.parse().unwrap()).collect();
        (line.split(':').nth(1).unwrap(), arguments)
    });
    let records = read_trace("trace").1;
    let expected: Vec<_> = records.iter().filter_map(|r| Some((probe(r)?, r))).collect();
    assert_eq!(samples.lines().count(), expected.len(), "{samples}");
    for ((name, arguments), &(probe, record)) in seen.zip(&expected) {
        assert_eq!(((name, arguments[0]), arguments[3]), (probe, record.time.0));
        assert!((0..2).contains(&arguments[1]), "{name}: {arguments:?}");
        let laxity = match record.event {
            Event::Release { deadline, remaining, .. } => deadline - remaining - record.time,
            Event::ZeroLaxity { laxity, .. } | Event::Preempt { laxity, .. } => laxity,
            _ => continue,
        };
        assert_eq!(arguments[2], laxity.0, "{record:?}");
    }
    for name in ["release", "zero_laxity", "preempt", "miss", "overrun"] {
        assert!(expected.iter().any(|((fired, _), _)| *fired == name), "no {name} happened");
    }
}
