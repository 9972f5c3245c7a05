//! A benchmark, which `tools/bench admit` runs. It is here because lanes are private to the crate.

use super::*;
use crate::clock::thread_cpu_time;

const PRESENT: usize = 1000;

/// The median CPU time of what the agent does for a tag: a trial, the change, and the new grants.
fn one_more(cpus: usize, load: f64, pinned: bool) -> (Span, bool) {
    let thread = |key: Key| {
        let period = [100, 200, 500, 1000][key / cpus % 4];
        let whole = need(0, period, period, cpus);
        let wcet = Span((whole.period.0 as f64 * load * cpus as f64 / PRESENT as f64) as i64);
        let cpus = if pinned { CpuSet::from_iter([key % cpus]) } else { whole.cpus };
        (key, Need { wcet, cpus, ..whole })
    };
    let mut lanes = Lanes::new(CpuSet::first(cpus), Costs::new(Span::micros(300), 0.05));
    lanes.change(&[], &Vec::from_iter((0..PRESENT).map(thread)));
    let mut times = Vec::from_iter((PRESENT..PRESENT + 21).map(|key| {
        let start = thread_cpu_time();
        lanes.clone().repack(&[], &[thread(key)]);
        lanes.change(&[], &[thread(key)]);
        assert_eq!(lanes.grants().len(), PRESENT + 1);
        let time = thread_cpu_time() - start;
        lanes.change(&[key], &[]);
        time
    }));
    times.sort_unstable();
    (times[times.len() / 2], lanes.outside.is_empty())
}

#[test]
#[ignore = "a benchmark"]
fn one_more_tag_beside_a_thousand() {
    println!(
        "{:>5} {:>5} {:>7} {:>11} {:>12}",
        "CPUs", "load", "pinned", "guaranteed", "one more tag"
    );
    for cpus in [4, 16, 64] {
        for (load, pinned) in [0.5, 0.8, 0.93].into_iter().flat_map(|it| [(it, false), (it, true)])
        {
            let (time, guaranteed) = one_more(cpus, load, pinned);
            let millis = time.ratio(Span::millis(1));
            println!("{cpus:>5} {load:>5} {pinned:>7} {guaranteed:>11} {millis:>10.2}ms");
        }
    }
}
