//! Each suite's own tables.

use super::results::Rows;
use super::text::{markdown, number};
use crate::suite::Suite;

/// A title, and the figure for one scheduler at one level of one case.
pub type Column = (&'static str, fn(&Rows) -> Option<f64>);

pub const CLEAN: Column = ("sets with no miss, %", |rows| rows.clean_percent());
pub const MISSED: Column = ("jobs missed, %", |rows| rows.missed_percent());
pub const PREEMPTIONS: Column = ("preemptions a job", |rows| rows.per_job("preemptions"));

const SETS: &[Column] = &[
    ("sets", |rows| rows.count()),
    CLEAN,
    MISSED,
    ("worst lateness, µs", |rows| rows.max("max_lateness")),
    PREEMPTIONS,
    ("migrations a job", |rows| rows.per_job("migrations")),
    ("threads refused", |rows| rows.sum("refused")),
];
const TIMING: &[Column] = &[
    ("mean response, % of deadline", |rows| Some(100.0 * rows.per_job("responses")?)),
    ("start jitter, µs", |rows| rows.median("jitter")),
];
pub const WORSE: Column = ("with more misses than deadline", |rows| {
    let beyond = rows.with("beyond");
    beyond.count().map(|_| beyond.filter(|row| row.values["beyond"] > 0.0).count().unwrap_or(0.0))
});
pub const BEYOND: Column = ("most misses beyond deadline's", |rows| rows.max("beyond"));
pub const MISCOUNTED: Column =
    ("jobs and misses miscounted, % of jobs", |rows| Some(100.0 * rows.per_job("miscounted")?));
const HABITS: &[Column] = &[
    ("programs", |rows| rows.count()),
    ("with no miss", |rows| rows.sum("clean")),
    WORSE,
    BEYOND,
    MISSED,
    ("worst lateness, µs", |rows| rows.max("max_lateness")),
    PREEMPTIONS,
    MISCOUNTED,
    ("threads whose counts are not known, %", |rows| {
        Some(100.0 * rows.sum("unknown")? / rows.sum("threads")?)
    }),
];
const LATENCY: &[Column] = &[
    ("samples", |rows| rows.sum("samples")),
    ("median, µs", |rows| rows.max("median")),
    ("99th percentile, µs", |rows| rows.max("p99")),
    ("worst, µs", |rows| rows.max("max")),
];
const COST: &[Column] = &[
    ("CPU time a job, µs", |rows| rows.max("cost")),
    ("sleeps a job", |rows| rows.max("sleeps")),
    ("preemptions a job", |rows| rows.max("preemptions")),
];
const PROFILE: &[Column] = &[
    ("calls a job", |rows| rows.sum("calls")),
    ("µs a call", |rows| rows.max("call")),
    ("µs a job", |rows| rows.sum("bpf")),
];
const SATURATION: &[Column] = &[
    ("longest mean call, µs", |rows| rows.filter(|row| row.values["calls"] >= 0.5).max("call")),
    ("BPF time a job, µs", |rows| rows.sum("bpf")),
    ("jobs a second that saturate one lock", |rows| Some((1e6 / rows.sum("bpf")?).round())),
];
const UNTAGGED: &[Column] = &[("median time, ms", |rows| Some(rows.median("time")? / 1e3))];
const AGENT: &[Column] = &[
    ("resident, MB", |rows| rows.max("resident_mb")),
    ("peak, MB", |rows| rows.max("peak_mb")),
    ("wake-ups a second when idle", |rows| rows.max("idle_wake_ups_a_second")),
    ("wake-ups a job", |rows| rows.max("wake_ups_a_job")),
    ("time to load, ms", |rows| Some(rows.max("load")? / 1e3)),
];
const SHORTEST: &[Column] =
    &[("shortest period with no miss, µs", |rows| rows.least_clean_level())];
const SECONDS: Column = ("seconds", |rows| rows.sum("seconds"));
const SOAK: &[Column] =
    &[SECONDS, ("tags", |rows| rows.sum("tags")), ("jobs", |rows| rows.sum("jobs")), MISSED];
const RACES: &[Column] = &[
    SECONDS,
    ("changes", |rows| rows.sum("changes")),
    ("longest wait, ms", |rows| Some(rows.max("longest_wait")? / 1e3)),
];
const HEALTH: &[Column] = &[
    ("kernel warnings", |rows| rows.sum("warnings")),
    ("agent's growth, kB", |rows| rows.max("agent_growth_kb")),
    ("kernel's growth, kB", |rows| rows.max("kernel_growth_kb")),
];

pub fn tables(suite: Suite, rows: &Rows) -> String {
    match suite {
        Suite::Aperiodic => table(rows, "", "load", SETS),
        Suite::Periodic | Suite::Overload => table(rows, "", "load", SETS) + &loads_burned(rows),
        Suite::Lifelike => table(rows, "", "load", &[SETS, TIMING].concat()) + &loads_burned(rows),
        Suite::Habits => table(rows, "CPUs", "", HABITS),
        Suite::Margin => table(rows, "", "margin, µs", SETS),
        Suite::Latency => table(rows, "case", "", LATENCY),
        Suite::Cost => {
            let ours = rows.under(crate::contender::OURS).with("bpf");
            let frequent = ours.filter(|row| row.values["calls"] >= 0.1);
            let queued = ours.filter(|row| row.case.starts_with("together"));
            let tables = [
                table(&rows.with("cost"), "releases", "threads", COST),
                table(&frequent, "releases: BPF program", "threads", PROFILE),
                table(&queued, "", "threads", SATURATION),
            ];
            tables.join("\n")
        }
        Suite::Untagged => {
            let waking =
                table(&rows.with("median"), "a light thread wakes beside", "", &LATENCY[1..3]);
            [table(&rows.with("time"), "work", "", UNTAGGED), waking].join("\n")
        }
        Suite::Agent => table(rows, "", "threads", AGENT),
        Suite::Shortest => table(rows, "", "", SHORTEST),
        Suite::Soak => table(rows, "", "", &[SOAK, HEALTH].concat()),
        Suite::Races => table(rows, "", "", &[RACES, HEALTH].concat()),
    }
}

/// It is the same under every scheduler.
fn loads_burned(rows: &Rows) -> String {
    let burned = |level| {
        let sets = rows.at(&[level]).with("burned");
        Some(format!("{level} burns {:.2}", sets.sum("burned")? / sets.count()?))
    };
    let loads = Vec::from_iter(rows.levels().into_iter().filter_map(burned));
    if loads.is_empty() {
        String::new()
    } else {
        format!("\nA declared load of {}.\n", loads.join(", "))
    }
}

/// A line for each case, level and scheduler. With no title, cases or levels are taken together.
fn table(rows: &Rows, case_title: &str, level_title: &str, columns: &[Column]) -> String {
    let titles = [case_title, level_title, "scheduler"];
    let key = |row: &crate::row::Row| -> Vec<String> {
        let cells = [row.case.clone(), row.level.to_string(), row.scheduler.clone()];
        cells.into_iter().zip(titles).filter(|(_, title)| !title.is_empty()).map(|c| c.0).collect()
    };
    let group = |key: &Vec<String>| key[..key.len() - 1].to_vec();
    let groups = rows.distinct(|row| group(&key(row)));
    let mut keys = rows.distinct(key);
    keys.sort_by_key(|key| groups.iter().position(|other| *other == group(key)));
    let line = |mut cells: Vec<String>| {
        let rows = rows.filter(|row| key(row) == cells);
        cells.extend(columns.iter().map(|(_, figure)| figure(&rows).map_or("none".into(), number)));
        cells
    };
    let titles = titles.into_iter().filter(|title| !title.is_empty());
    let header: Vec<&str> = titles.chain(columns.iter().map(|column| column.0)).collect();
    markdown(&header, keys.into_iter().map(line))
}
