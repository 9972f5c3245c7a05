//! A few seconds of the soaks that `tools/bench soak races` runs for minutes.

#[path = "../../benches/lab/soak/mod.rs"]
mod soaks;

use scx_llzl::time::Span;
use soaks::{churn, stress};

use crate::harness::{Kernel, Lab, Test};
use crate::support::{DEFAULTS, beside_the_scheduler};
use crate::test;

pub fn tests() -> Vec<Test> {
    let stress = test!(stress_and_changing_tags_leave_nothing_behind).file("/usr/bin/stress-ng");
    let races = test!(no_change_strands_a_thread_on_parallel_cpus).parallel();
    vec![
        stress.and_long().all_kernels().shared(DEFAULTS).time_limit(Span::secs(60)),
        races.kernels(&[Kernel::Latest]).and_long().everywhere().time_limit(Span::secs(300)),
    ]
}

fn stress_and_changing_tags_leave_nothing_behind(_: &Lab) {
    let (counts, health) = stress::run(Span::secs(3), 0).unwrap();
    println!("{counts:?}");
    health.check().unwrap();
    assert!(counts.tags >= 18 && counts.jobs >= 200, "too little ran: {counts:?}");
    assert!(counts.missed * 100 <= counts.jobs, "over 1% of the jobs missed: {counts:?}");
}

fn no_change_strands_a_thread_on_parallel_cpus(lab: &Lab) {
    beside_the_scheduler(lab, &["--admit", "all"], || {
        let found = churn::run(0, |changes| changes >= 1000);
        let churn::Findings { changes, longest_wait, health } = found.unwrap();
        println!("{changes} changes; the longest wait after one was {longest_wait}");
        health.check().unwrap();
    });
}
