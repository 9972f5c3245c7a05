//! The Perfetto export, loaded and queried in Perfetto's own trace processor.

use std::env;
use std::fs::File;
use std::path::PathBuf;
use std::process::Command;

use prost::Message;
use scx_llzl::trace::{Event, Holder};

use super::{HOSTILE, Traced};

/// The part of the trace processor's RPC protocol that these tests use.
#[derive(Clone, PartialEq, Message)]
struct Stream {
    #[prost(message, repeated, tag = "1")]
    calls: Vec<Call>,
}

#[derive(Clone, PartialEq, Message)]
struct Call {
    #[prost(int32, tag = "2")]
    method: i32,
    #[prost(bytes, optional, tag = "101")]
    trace: Option<Vec<u8>>,
    #[prost(message, optional, tag = "103")]
    query: Option<Query>,
    #[prost(message, optional, tag = "203")]
    answer: Option<Answer>,
}

#[derive(Clone, PartialEq, Message)]
struct Query {
    #[prost(string, tag = "1")]
    sql: String,
}

#[derive(Clone, PartialEq, Message)]
struct Answer {
    #[prost(string, tag = "2")]
    error: String,
    #[prost(message, repeated, tag = "3")]
    batches: Vec<Batch>,
}

#[derive(Clone, PartialEq, Message)]
struct Batch {
    /// Each ends in a NUL.
    #[prost(string, tag = "5")]
    strings: String,
}

const APPEND: i32 = 1;
const FINALIZE: i32 = 2;
const QUERY: i32 = 3;
const PROBLEMS: &str = "select name from stats where value > 0 and severity != 'info' \
    union all select 'unended ' || name from slice where dur < 0 \
    union all select 'nested ' || name from slice where depth > 0 and dur > 0";

/// Where `need_observers` in tools/lib/observers.sh puts it.
fn trace_processor() -> PathBuf {
    let home = || env::home_dir().unwrap().join(".cache");
    let cache = env::var_os("XDG_CACHE_HOME").map_or_else(home, PathBuf::from);
    let folder = cache.join("scx_llzl/trace-processor");
    assert!(folder.exists(), "{} is missing; tools/test fetches it", folder.display());
    folder
}

/// The text that each query selects from the export, row by row.
fn query<const N: usize>(traced: &Traced, flags: &str, queries: [&str; N]) -> [Vec<String>; N] {
    traced.success(&format!("report trace --perfetto export {flags}"));
    let call = |method| Call { method, ..Call::default() };
    let mut calls =
        vec![Call { trace: Some(traced.read("export")), ..call(APPEND) }, call(FINALIZE)];
    calls.extend(queries.map(|sql| Call { query: Some(Query { sql: sql.into() }), ..call(QUERY) }));
    traced.write("calls", Stream { calls }.encode_to_vec());
    let mut node = Command::new("node");
    node.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cli/report/trace_processor.js"));
    node.arg(trace_processor()).stdin(File::open(traced.0.path().join("calls")).unwrap());
    let output = node.output().expect("node is on the PATH; tools/test installs it");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let replies = Stream::decode(output.stdout.as_slice()).unwrap().calls;
    let rows = replies.into_iter().filter_map(|call| call.answer).map(|answer| {
        assert_eq!(answer.error, "");
        let cells = answer.batches.iter().flat_map(|batch| batch.strings.split_terminator('\0'));
        cells.map(String::from).collect()
    });
    rows.collect::<Vec<_>>().try_into().unwrap()
}

#[test]
fn the_trace_processor_finds_the_schedule_in_the_export() {
    let [problems, runs, preemptions, laxity] = query(
        &Traced::separating("llzl"),
        "",
        [
            PROBLEMS,
            "select printf('%s: %s %d+%d', t.name, s.name, ts / 1e6, dur / 1e6) from slice s \
            join track t on t.id = track_id where category = 'run' order by t.name, ts",
            "select printf('%d %s', ts / 1e6, extract_arg(arg_set_id, 'debug.victim')) from slice \
            where extract_arg(arg_set_id, 'debug.reason') = 'zero-laxity'",
            "select printf('%d', value / 1e6) from counter join track t on t.id = track_id \
            where t.name = 'c 3 laxity' order by ts",
        ],
    );
    assert_eq!(problems, [""; 0]);
    let e = format!("CPU 1: {HOSTILE} 120+40");
    let on_0 = ["CPU 0: a 0+60", "CPU 0: c 60+20", "CPU 0: d 80+120"];
    assert_eq!(runs, [on_0, ["CPU 1: b 10+110", &e, "CPU 1: b 160+10"]].concat());
    assert_eq!((preemptions, laxity), (vec!["120 b".into()], vec!["60".into(), "40".into()]));
}

#[test]
fn every_job_miss_overrun_and_violation_of_an_overload_arrives() {
    let table = "name,wcet,deadline,period,actual\na,4ms,5ms,5ms,\nb,6ms,7ms,7ms,\nc,5ms,9ms,9ms,6ms\nd,1ms,4ms,500ms,2ms\n";
    let traced = Traced::simulate(table, "--cpus 2 --policy edzl --duration 1s");
    traced.doctor(|event| {
        if let Event::Timer { .. } = event {
            *event = Event::Withhold { cpu: 1, holder: Holder::HigherClass };
        }
    });
    let census = "select category || ' ' || count(*) from slice group by category";
    let [problems, counts] = query(&traced, "", [PROBLEMS, census]);
    assert_eq!(problems, [""; 0]);
    let report = traced.json("");
    let count =
        |field: &str| report[field].as_u64().unwrap_or_else(|| super::kinds(&report).len() as u64);
    let fields =
        [("job", "jobs"), ("miss", "missed"), ("overrun", "overruns"), ("violation", "violations")];
    for (category, field) in fields {
        assert!(counts.contains(&format!("{category} {}", count(field))), "{category}: {counts:?}");
    }
    assert!(counts.iter().any(|row| row.starts_with("withheld ")), "{counts:?}");
}
