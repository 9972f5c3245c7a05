//! How long a job waits for a mutex that other work holds, measured by the real rt-app.

use std::fs;

use scx_llzl::time::Span;

use crate::harness::{Lab, Test};
use crate::support::{DEFAULTS, llzl, ms, tolerance};
use crate::test;

pub fn tests() -> Vec<Test> {
    let tests = [
        test!(an_untagged_holder_goes_before_other_untagged_work).all_kernels(),
        test!(a_holder_runs_at_once_when_jobs_have_every_cpu)
            .in_short_set()
            .everywhere()
            .on_every_series(),
        test!(past_the_jobs_budget_a_holder_gets_the_untagged_share),
        test!(an_overrunning_holder_goes_before_other_untagged_work),
    ];
    tests.map(|test| test.shared(DEFAULTS)).into()
}

/// How long the holder keeps the mutex, if it has a CPU at the end.
const HELD: Span = ms(20);
/// A job with this WCET cannot lend the holder all that it needs.
const SMALL_BUDGET: Span = ms(8);
const UNTAGGED_HOLDER: &str = r#""policy": "SCHED_OTHER""#;

fn deadline_thread(wcet: Span, deadline: Span) -> String {
    let [wcet, deadline] = [wcet, deadline].map(|span| span.0 / 1000);
    format!(
        r#""policy": "SCHED_DEADLINE", "dl-runtime": {wcet}, "dl-deadline": {deadline}, "dl-period": {deadline}"#
    )
}

/// The holder locks. The job starts, then `rivals` start and run for `length`, then the job locks.
fn workload(inherits: bool, wcet: Span, holder: &str, rivals: &str, length: Span) -> String {
    let [held, length] = [HELD, length].map(|span| span.0 / 1000);
    let job = deadline_thread(wcet, ms(300));
    format!(
        r#"{{
  "global": {{ "duration": -1, "pi_enabled": {inherits}, "calibration": 1000, "lock_pages": false, "logdir": ".", "log_basename": "lock" }},
  "tasks": {{
    "holder": {{ {holder}, "loop": 1, "phases": {{
      "meet": {{ "barrier": "start" }},
      "hold": {{ "lock": "mutex", "runtime": {held}, "unlock": "mutex" }} }} }},
    "job": {{ {job}, "loop": 1, "phases": {{
      "meet": {{ "barrier": "start", "sleep": 1000, "runtime": 4000 }},
      "wait": {{ "lock": "mutex", "unlock": "mutex" }} }} }},
    "rival0": {{ {rivals}, "loop": 1, "phases": {{ "run": {{ "barrier": "start", "sleep": 3000, "runtime": {length} }} }} }},
    "rival1": {{ {rivals}, "loop": 1, "phases": {{ "run": {{ "barrier": "start", "sleep": 3000, "runtime": {length} }} }} }}
  }}
}}"#
    )
}

/// The start and end of a thread's second phase.
fn second_phase(log: &str) -> [Span; 2] {
    let text = fs::read_to_string(log).unwrap();
    let row = text.lines().filter(|line| !line.starts_with('#')).nth(1).expect("a second row");
    let columns: Vec<&str> = row.split_whitespace().collect();
    [4, 5].map(|column| Span::micros(columns[column].parse().unwrap()))
}

/// With and without priority inheritance, the mutex comes free within `bound` of the job's request.
fn assert_wait_is_bounded(wcet: Span, holder: &str, rivals: &str, bound: Span) {
    for inherits in [true, false] {
        fs::write("lock.json", workload(inherits, wcet, holder, rivals, bound * 2)).unwrap();
        llzl(&["exec", "--", "rt-app", "lock.json"]).success();
        let [locked, unlocked] = second_phase("lock-holder-0.log");
        let [asked, ended] = second_phase("lock-job-1.log");
        // Each thread reads its clock only when it next has a CPU.
        let freed = unlocked.min(ended);
        println!("pi_enabled {inherits}: the mutex came free after {}", freed - asked);
        assert!(locked < asked && asked < locked + HELD, "the job did not meet the held mutex");
        assert!(freed - asked <= bound);
        assert!(ended - asked <= ms(300), "the job missed its deadline");
    }
}

/// By weight alone, the holder would have no CPU for a quarter of a second.
const HEAVY_RIVALS: &str = r#""policy": "SCHED_OTHER", "priority": -20"#;
/// The holder may have to wait for a rival's slice of 3 ms, which ends at a tick.
const ONE_SLICE: Span = ms(8);

fn an_untagged_holder_goes_before_other_untagged_work(_: &Lab) {
    assert_wait_is_bounded(SMALL_BUDGET, UNTAGGED_HOLDER, HEAVY_RIVALS, HELD + ONE_SLICE);
}

fn an_overrunning_holder_goes_before_other_untagged_work(_: &Lab) {
    let holder = deadline_thread(ms(2), ms(1000));
    assert_wait_is_bounded(SMALL_BUDGET, &holder, HEAVY_RIVALS, HELD + ONE_SLICE);
}

fn a_holder_runs_at_once_when_jobs_have_every_cpu(_: &Lab) {
    let lax_jobs = deadline_thread(ms(500), ms(2000));
    assert_wait_is_bounded(HELD + SMALL_BUDGET, UNTAGGED_HOLDER, &lax_jobs, HELD + tolerance());
}

/// The share begins after 95 ms of jobs, and then comes every 20 ms.
fn past_the_jobs_budget_a_holder_gets_the_untagged_share(_: &Lab) {
    let lax_jobs = deadline_thread(ms(500), ms(2000));
    assert_wait_is_bounded(SMALL_BUDGET, UNTAGGED_HOLDER, &lax_jobs, ms(95 + 20) + ONE_SLICE);
}
