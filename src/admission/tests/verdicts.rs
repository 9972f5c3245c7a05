use super::Verdict::{Guaranteed, Infeasible, Unproven};
use super::*;
use crate::experiment::generate::Periodic;

#[track_caller]
fn expect(tasks: &[Task], platform: Platform, verdict: Verdict, words: &str) {
    let found = assess(tasks, &platform);
    assert!(found.verdict == verdict && found.reason.contains(words), "{found:?} on {platform:?}");
}

fn llzl(cpus: usize) -> Platform {
    platform(cpus, Policy::Llzl)
}

#[test]
fn a_task_that_cannot_run_alone_is_infeasible() {
    expect(&[task("ok", 1, 9, 9), task("a", 5, 4, 9)], llzl(4), Infeasible, "WCET of a (5ms)");
    expect(&[task("a", 5, 9, 4)], llzl(4), Infeasible, "above its period");
    let stranded = [task("ok", 1, 9, 9), pinned("7", task("a", 1, 9, 9))];
    expect(&stranded, llzl(4), Infeasible, "a may use only CPU 7");
}

#[test]
fn the_untagged_share_bounds_utilisation_exactly() {
    let mut tasks = copies(57, task("t", 1, 30, 30));
    expect(&tasks, llzl(2), Unproven, "");
    tasks.push(Task { wcet: Span(1024), ..task("straw", 1, 1000, 1000) });
    expect(&tasks, llzl(2), Infeasible, "straw needs");
    expect(&[task("a", 98, 100, 100)], llzl(1), Infeasible, "only 95% on CPU 0");
    assert_ne!(assess(&[task("a", 98, 100, 100)], &llzl(2)).verdict, Infeasible);
}

#[test]
fn overlapping_affinities_are_held_to_halls_condition() {
    let heavy = |name, cpus| pinned(cpus, task(name, 72, 100, 100));
    // Each affinity has room for the tasks confined to it, and so has the machine; CPUs 0-2 do not.
    let tasks = [heavy("a", "0-1"), heavy("b", "0-1"), heavy("c", "1-2"), heavy("d", "1-2")];
    let with_free = [&[task("free", 1, 100, 100)], &tasks[..]].concat();
    let reason = "d needs 72% of a CPU, but real-time work may take only 285% on CPUs 0-2, \
                  and 216% is held by a (72%), b (72%), c (72%)";
    expect(&with_free, llzl(8), Infeasible, reason);
    assert_ne!(assess(&with_free[..4], &llzl(8)).verdict, Infeasible);
}

#[test]
fn short_deadlines_are_infeasible_only_when_they_coincide() {
    let mut tasks = copies(3, task("t", 9, 10, 100));
    expect(&tasks, llzl(2), Infeasible, "27ms of work between 0ns and 10ms");
    tasks[2].release += Span::millis(50);
    expect(&tasks, llzl(2), Unproven, "t2");
    let jobs = [job("a", 0, 10, 12), job("b", 5, 4, 5), job("far", 500, 4, 5)];
    expect(&jobs, llzl(1), Infeasible, "a (8ms), b (4ms) must do 12ms");
    expect(&jobs[1..], llzl(1), Guaranteed, "");
}

#[test]
fn simple_sets_are_guaranteed_under_every_policy() {
    for policy in Policy::ALL {
        expect(&[], platform(1, policy), Guaranteed, "no real-time thread");
        expect(&[task("a", 90, 100, 100)], platform(1, policy), Guaranteed, "");
        expect(&[task("a", 1, 2, 2)], platform(1, policy), Guaranteed, "");
        expect(&copies(4, task("t", 60, 100, 100)), platform(4, policy), Guaranteed, "");
        expect(&copies(12, task("t", 1, 10, 10)), platform(4, policy), Guaranteed, "");
        let tiny = Task { wcet: Span::micros(20), ..task("t", 1, 1000, 1000) };
        expect(&copies(8191, tiny), platform(2, policy), Guaranteed, "");
    }
}

#[test]
fn many_small_tasks_with_mixed_periods_are_guaranteed() {
    for (count, policy) in [60, 2000].into_iter().flat_map(|n| Policy::ALL.map(|p| (n, p))) {
        // Half of one CPU in all, but more work at once than the shortest period holds.
        let small = |period: i64| Task {
            wcet: Span::millis(period) / (2 * count),
            ..task("t", 0, period, period)
        };
        let kinds = [10, 50, 100, 200].map(|period| copies(count as usize / 4, small(period)));
        let mut platform = platform(4, policy);
        if (count, policy) == (2000, Policy::LlzlPlus) {
            // Only lanes count the cost of a job, a third of the margin, 67,500 times a second.
            expect(&kinds.concat(), platform, Unproven, "the tasks need 725.0% of a CPU");
            platform.margin = Span::micros(100);
        }
        expect(&kinds.concat(), platform, Guaranteed, "");
    }
}

#[test]
fn no_more_tasks_than_cpus_is_guaranteed_on_large_machines_too() {
    for cpus in [2, 8, 16, 128] {
        expect(&copies(cpus, task("t", 50, 100, 100)), llzl(cpus), Guaranteed, "no more tasks");
        expect(&copies(cpus, task("t", 4, 10, 10)), llzl(cpus), Guaranteed, "no more tasks");
    }
}

#[test]
fn the_zero_laxity_rule_saves_dhalls_set() {
    let tasks = [task("a", 20, 90, 100), task("b", 20, 90, 100), task("heavy", 90, 100, 100)];
    for policy in [Policy::Llzl, Policy::Edzl] {
        expect(&tasks, platform(2, policy), Guaranteed, "only heavy can reach zero laxity");
    }
    expect(&tasks, platform(2, Policy::LlzlPlus), Guaranteed, "every task has a lane");
    expect(&tasks, platform(2, Policy::Edf), Unproven, "heavy may wait");
}

#[test]
fn a_collision_at_light_load_is_unproven_without_lanes() {
    let tasks = [copies(2, job("long", 0, 200, 10_000)), copies(3, job("short", 5, 10, 100))];
    expect(&tasks.concat(), llzl(2), Unproven, "short2 may wait for CPUs 0-1");
    expect(&tasks.concat(), platform(2, Policy::LlzlPlus), Guaranteed, "");
}

#[test]
fn lanes_pay_for_the_margin_each_job_the_kernel_and_untagged_work() {
    let plus = platform(1, Policy::LlzlPlus);
    let micros = |wcet, deadline, period| {
        [Task { wcet: Span::micros(wcet), ..task("a", 0, deadline, period) }]
    };
    // 94% of the period, less 100 µs for the job.
    expect(&micros(93_900, 100, 100), plus, Guaranteed, "");
    expect(&micros(93_910, 100, 100), plus, Unproven, "the lanes on CPU 0 have 94.0%");
    // 99% of the deadline less the margin, and again less 100 µs.
    expect(&micros(9_502, 10, 100), plus, Guaranteed, "");
    expect(&micros(9_504, 10, 100), plus, Unproven, "too little for the margin");
    let ideal = ideal(1, Policy::LlzlPlus);
    expect(&[task("a", 1, 3, 3), task("b", 2, 7, 7), task("c", 8, 21, 21)], ideal, Guaranteed, "");
}

#[test]
fn lanes_guarantee_nearly_every_busy_set() {
    let usual = Platform::new(CpuSet::first(4), Policy::LlzlPlus);
    for (platform, tasks, load, least) in [
        (usual, 16, 0.85, 95),
        (usual, 16, 0.9, 90),
        (ideal(4, Policy::LlzlPlus), 16, 0.95, 95),
        (ideal(4, Policy::LlzlPlus), 6, 0.9, 85),
    ] {
        let sets = Periodic { tasks, ..Periodic::baseline(load) };
        let is_guaranteed =
            |&index: &u64| soundness::is_guaranteed(&sets.generate(1, index).unwrap(), &platform);
        let percent = (0..100).filter(is_guaranteed).count();
        assert!(percent >= least, "{percent}% of sets of {tasks} at load {load} on {platform:?}");
    }
}

#[test]
fn edf_is_guaranteed_a_whole_cpu_if_nothing_else_needs_it() {
    let tasks = [task("a", 1, 3, 3), task("b", 2, 7, 7), task("c", 8, 21, 21)];
    let ideal = ideal(1, Policy::Edf);
    expect(&tasks, ideal, Guaranteed, "density");
    expect(&tasks, Platform { margin: Span::micros(1), ..ideal }, Unproven, "");
}

#[test]
fn pinned_tasks_are_judged_apart() {
    let on = |cpu: usize| pinned(&cpu.to_string(), task(&format!("t{cpu}"), 85, 100, 100));
    let mut tasks: Vec<Task> = (0..4).map(on).collect();
    expect(&tasks, llzl(4), Guaranteed, "");
    tasks.push(pinned("2", task("extra", 20, 100, 100)));
    expect(&tasks, llzl(4), Infeasible, "on CPU 2, and 85% is held by t2 (85%)");
}

#[test]
fn the_margin_and_the_turns_count() {
    let tight = [task("a", 5, 5, 100)];
    expect(&tight, llzl(2), Unproven, "less than the margin");
    expect(&tight, Platform { margin: Span::ZERO, ..llzl(2) }, Guaranteed, "");
    let full = [task("a", 189, 190, 1000)];
    expect(&full, llzl(1), Unproven, "untagged work takes its share");
    expect(&full, Platform { untagged_share: 0.0, ..llzl(1) }, Guaranteed, "");
}

#[test]
fn what_the_proofs_do_not_cover_is_unproven() {
    let overrun = Task { actual: Some(Span::millis(2)), ..task("a", 1, 10, 10) };
    expect(&[overrun], llzl(2), Unproven, "a really uses 2ms");
    expect(&[task("a", 1, 20, 10)], llzl(2), Unproven, "above its period");
}

#[test]
fn the_longest_times_do_not_overflow() {
    let long = Span::LONGEST;
    for (wcet, period) in [(long / 2, None), (long / 200, Some(long)), (Span(1), Some(Span(900)))] {
        let deadline = period.unwrap_or(long);
        let huge = Task { wcet, deadline, period, ..job("t", long.0 / 1_000_000, 1, 1) };
        for policy in Policy::ALL {
            let tasks = [copies(60, huge.clone()), copies(200, job("j", 0, 1, 100_000))].concat();
            assert_ne!(assess(&tasks, &platform(40, policy)).verdict, Infeasible);
        }
    }
}
