//! What `llzl-plus` does in an overload, and after one.

use super::{job, lasting, periodic};
use crate::experiment::generate::Periodic;
use crate::outcome::Outcome;
use crate::policy::Policy;
use crate::sim::simulate;
use crate::time::{Instant, Span};
use crate::workload::Task;

fn run(tasks: &[Task], policy: Policy, cpus: usize, seconds: i64) -> Outcome {
    simulate(tasks, policy, &lasting(seconds * 1000, cpus))
}

/// The deadlines that were missed, in order.
fn misses(outcome: &Outcome) -> Vec<Instant> {
    let late = outcome.job_log.iter().flatten().filter(|job| job.missed());
    let mut deadlines = Vec::from_iter(late.map(|job| job.deadline_ns));
    deadlines.sort_unstable();
    deadlines
}

/// A thread with little laxity catches up only if its late jobs get a CPU at once.
#[test]
fn one_extra_job_does_not_leave_a_busy_thread_late_for_ever() {
    let every = |name, wcet| periodic(name, wcet, 20);
    let tasks = [every("x", 7), every("busy", 18), every("y", 3), job("extra", 200, 17, 18)];
    let [plus, edf] = [Policy::LlzlPlus, Policy::Edf].map(|it| misses(&run(&tasks, it, 2, 10)));
    assert!((1..=edf.len()).contains(&plus.len()) && plus.last() <= edf.last(), "{plus:?} {edf:?}");
}

/// The extra jobs leave the sets without lanes, so some of them miss now and then regardless.
#[test]
fn after_two_extra_jobs_busy_sets_stop_missing_about_as_soon_as_under_edf() {
    let extra = ["extra1", "extra2"].map(|name| job(name, 400, 80, 90));
    let (longest_period, settled) = (Span::millis(200), Instant::ZERO + Span::millis(1400));
    for index in 0..60 {
        let tasks = [&Periodic::baseline(0.9).generate(3, index).unwrap(), &extra[..]].concat();
        let [plus, edf] = [Policy::LlzlPlus, Policy::Edf].map(|it| misses(&run(&tasks, it, 4, 5)));
        let still_late = |misses: &[Instant]| misses.iter().filter(|&&time| time > settled).count();
        assert!(*plus.last().unwrap() <= *edf.last().unwrap() + longest_period * 2, "set {index}");
        assert!(still_late(&plus) <= still_late(&edf), "set {index}: {plus:?} {edf:?}");
    }
}

#[test]
fn in_lasting_overload_no_thread_is_more_than_twice_as_late_as_under_edf() {
    let sets = (0..20).map(|index| Periodic::baseline(1.1).generate(2, index).unwrap());
    let [plus, edf] = [Policy::LlzlPlus, Policy::Edf].map(|policy| {
        sets.clone().map(|set| run(&set, policy, 4, 2).max_lateness_ns).max().unwrap()
    });
    assert!(plus <= edf * 2, "{plus} {edf}");
}
