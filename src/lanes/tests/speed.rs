//! A benchmark, which `tools/bench admit` runs. It is here because lanes are private to the crate.

use super::*;
use crate::admission::{Platform, advise};
use crate::clock::thread_cpu_time;
use crate::policy::Policy;

const PRESENT: usize = 1000;

/// The median CPU time of `work`, in milliseconds.
fn timed(mut work: impl FnMut()) -> String {
    let mut times = [(); 11].map(|()| {
        let start = thread_cpu_time();
        work();
        thread_cpu_time() - start
    });
    times.sort_unstable();
    format!("{:.2}ms", times[5].ratio(Span::millis(1)))
}

/// The time for what the agent does with a tag: a trial, the change, and the new grants. Then that
/// for the advice, if the set is left without a guarantee.
fn one_more(cpus: usize, load: f64, pinned: bool) -> [String; 2] {
    let thread = |key: Key| {
        let period = [100, 200, 500, 1000][key / cpus % 4];
        let whole = need(0, period, period, cpus);
        let wcet = Span((whole.period.0 as f64 * load * cpus as f64 / PRESENT as f64) as i64);
        let cpus = if pinned { CpuSet::from_iter([key % cpus]) } else { whole.cpus };
        (key, Need { wcet, cpus, ..whole })
    };
    let platform = Platform::new(CpuSet::first(cpus), Policy::LlzlPlus);
    let mut present = Lanes::new(platform.cpus, platform.costs());
    present.change(&[], &Vec::from_iter((0..PRESENT).map(thread)));
    let mut lanes = present.clone();
    let tag = timed(|| {
        present.clone().repack(&[], &[thread(PRESENT)]);
        lanes = present.clone();
        lanes.change(&[], &[thread(PRESENT)]);
        assert_eq!(lanes.grants().len(), PRESENT + 1);
    });
    let tasks = Vec::from_iter(lanes.needs.values().map(task));
    let advice = || timed(|| assert!(advise(&tasks, &platform, None).is_some()));
    [tag, if lanes.outside.is_empty() { "-".into() } else { advice() }]
}

#[test]
#[ignore = "a benchmark"]
fn one_more_tag_beside_a_thousand() {
    println!("\n CPUs  load  pinned  one more tag    advice");
    for cpus in [4, 16, 64] {
        for (load, pinned) in [(0.8, false), (0.8, true), (0.93, false), (0.93, true)] {
            let [tag, advice] = one_more(cpus, load, pinned);
            println!("{cpus:>5} {load:>5} {pinned:>7} {tag:>13} {advice:>9}");
        }
    }
}
