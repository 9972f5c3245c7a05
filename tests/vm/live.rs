//! Watching a running scheduler.

use std::fs::{self, File};
use std::process::Command;

use serde_json::Value;

use crate::harness::{Lab, Test};
use crate::support::{DEFAULTS, Job, Process, Scheduler, Stage, llzl, ms, sleep, tag, within};
use crate::test;

pub fn tests() -> Vec<Test> {
    vec![
        test!(stats_count_the_jobs).long(),
        test!(a_monitor_counts_the_jobs).both_engines().shared(DEFAULTS),
        test!(a_monitor_needs_a_scheduler),
        test!(help_stats_describes_the_counts),
        test!(list_counts_as_jobs_run).both_engines().shared(DEFAULTS),
    ]
}

/// The sum of the numbers that stand before `word`.
pub fn total(text: &str, word: &str) -> Option<u64> {
    let words: Vec<_> = text.split([' ', ',', '\n']).collect();
    let counts = words.windows(2).filter(|pair| pair[1] == word);
    counts
        .filter_map(|pair| pair[0].trim_end_matches('+').parse().ok())
        .reduce(|sum: u64, count| sum + count)
}

/// Lets a thread run ten jobs, of which one overruns and is late, and then sleep.
fn start_ten_jobs() {
    let stage = Stage::default();
    let jobs = |start| {
        for index in 0..10 {
            Job::run(start + ms(20) * index, ms(8), ms(if index == 2 { 10 } else { 1 }));
        }
        sleep(ms(60_000));
    };
    stage.thread("counted", jobs).tagged(tag(4, 8, 20));
    stage.go();
}

/// `printed` gives the lines so far, one for each 50 ms.
fn assert_lines_count_the_jobs(printed: impl Fn() -> String) {
    assert!(within(ms(2000), || total(&printed(), "jobs").is_some()), "no line came");
    start_ten_jobs();
    sleep(ms(330));
    let text = printed();
    // The tag's start-up job counts too.
    let counts = ["jobs", "missed", "overruns"].map(|word| total(&text, word));
    assert_eq!(counts, [11, 1, 1].map(Some), "{text}");
    assert!(text.matches(" 1 tagged").count() >= 4, "{text}");
}

fn stats_count_the_jobs(lab: &Lab) {
    let scheduler = Scheduler::start(lab, &["--stats", "0.05"]);
    assert_lines_count_the_jobs(|| scheduler.log());
    scheduler.stop();
}

fn a_monitor_counts_the_jobs(_: &Lab) {
    let mut command = Command::new("scx_llzl");
    command.args(["--monitor", "0.05"]).stdout(File::create("lines").unwrap());
    let _monitor = Process::spawn(&mut command);
    assert_lines_count_the_jobs(|| fs::read_to_string("lines").unwrap());
}

fn a_monitor_needs_a_scheduler(_: &Lab) {
    let ran = llzl(&["--monitor", "1"]);
    assert!(ran.code == Some(1) && ran.stderr.contains("not running"), "{ran:?}");
}

fn help_stats_describes_the_counts(_: &Lab) {
    let help = llzl(&["--help-stats"]).success();
    for count in ["tagged", "jobs", "missed", "overruns", "preemptions", "migrations"] {
        assert!(help.contains(count), "{help}");
    }
}

fn list_counts_as_jobs_run(_: &Lab) {
    let counts = || {
        let list: Value = serde_json::from_str(&llzl(&["list", "--json"]).success()).unwrap();
        ["jobs", "missed", "overruns"].map(|count| list["tasks"][0][count].as_u64().unwrap())
    };
    start_ten_jobs();
    sleep(ms(30));
    let [midway, ..] = counts();
    assert!((2..11).contains(&midway), "{midway} jobs");
    sleep(ms(200));
    assert_eq!(counts(), [11, 1, 1]);
}
