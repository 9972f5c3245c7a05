//! Jitter, varying work, waits and chains, and the allowance that each leaves a thread.

use super::{MS, finishes, lasting};
use crate::outcome::Outcome;
use crate::policy::Policy;
use crate::sim::Simulation;
use crate::time::Span;
use crate::workload::{Workload, parse};

const HEADER: &str = "name,wcet,deadline,period,jitter,bcet,wait,follows,allowance\n";
/// Wants the CPU for most of the run.
const LONG: &str = "long,500ms,1s,1s,,,,,\n";

fn workload(rows: &str) -> Workload {
    parse(&format!("{HEADER}{rows}")).unwrap()
}

fn run(rows: &str, policy: Policy) -> Outcome {
    Simulation::new(&workload(rows).tasks, &lasting(1000, 1)).run(policy)
}

/// How long after its place on a grid of 10 ms each of the task's jobs finished.
fn responses(outcome: &Outcome, task: &str) -> Vec<i64> {
    (0..).zip(finishes(outcome, task)).map(|(index, finish)| finish - index * 10 * MS).collect()
}

#[test]
fn jitter_and_varying_work_are_drawn_over_their_whole_range() {
    for (row, least, most) in
        [("a,1ms,10ms,10ms,4ms,,,,\n", MS, 5 * MS), ("a,5ms,10ms,10ms,,1ms,,,\n", MS, 5 * MS)]
    {
        let mut times = responses(&run(row, Policy::Edf), "a");
        times.sort_unstable();
        assert!((least..least + MS / 2).contains(&times[0]), "{row}: {times:?}");
        assert!((most - MS / 2..=most).contains(&times[99]), "{row}: {times:?}");
    }
}

#[test]
fn a_jittered_job_is_still_due_by_its_grid() {
    let outcome = run("a,1ms,3ms,10ms,4ms,,,,\n", Policy::Edf);
    let late = responses(&outcome, "a").into_iter().filter(|&time| time > 3 * MS).count() as u64;
    assert!(outcome.missed == Some(late) && (30..70).contains(&late), "{late}");
}

#[test]
fn a_wait_frees_the_cpu_and_the_job_counts_once() {
    let outcome = run("a,2ms,6ms,10ms,,,3ms,,\nb,3ms,10ms,10ms,,,,,\n", Policy::Edf);
    assert_eq!((outcome.jobs, outcome.preemptions), (200, 0));
    assert_eq!(responses(&outcome, "a"), [5 * MS; 100]);
    assert_eq!(responses(&outcome, "b"), [4 * MS; 100]);
}

#[test]
fn a_follower_begins_when_its_leader_ends_and_is_due_by_the_leaders_grid() {
    let rows = "a,1ms,10ms,10ms,,,2ms,,\nb,2ms,10ms,10ms,,,,a,\nc,2ms,6ms,10ms,,,,b,\n";
    let outcome = run(rows, Policy::Edf);
    assert_eq!(responses(&outcome, "c"), [7 * MS; 100]);
    assert_eq!((outcome.missed, outcome.tasks[2].missed), (Some(100), Some(100)));
}

#[test]
fn beside_a_long_job_habits_make_llzl_miss_but_not_llzl_plus() {
    for rows in [
        "a,1ms,10ms,10ms,300us,,,,\n",
        "a,200us,1ms,1ms,50us,,450us,,\n",
        "a,1ms,20ms,20ms,,,,,\nb,1ms,20ms,20ms,,,,a,\nc,1ms,20ms,20ms,,,,b,\n",
    ] {
        let missed = |policy| run(&format!("{LONG}{rows}"), policy).missed.unwrap();
        assert_eq!((missed(Policy::Edf), missed(Policy::LlzlPlus)), (0, 0), "{rows}");
        assert!(missed(Policy::Llzl) > 5, "{rows}");
    }
}

/// With the same period, it has the CPU for the first 7 ms of each.
const RIVAL: &str = "name,release,wcet,deadline,period,allowance,wait\nrival,0,7ms,20ms,20ms,0,\n";

/// How long each job of `a` waited, which is released 1 ms after `rival`'s, or 11 ms after.
fn waits_behind_rival(row: &str, all: Option<Span>) -> Vec<i64> {
    let workload = parse(&format!("{RIVAL}{row}")).unwrap();
    let outcome =
        Simulation::new(&workload.tasks, &lasting(100, 1)).allowance(all).run(Policy::LlzlPlus);
    let alone = workload.tasks[1].wcet + workload.tasks[1].habits.wait;
    responses(&outcome, "a").into_iter().map(|time| (time - MS - alone.0) / MS).collect()
}

#[test]
fn a_job_waits_only_for_a_cpu_that_will_come_and_only_once_its_thread_is_known() {
    assert_eq!(waits_behind_rival("a,1ms,1ms,10ms,10ms,,", None)[..5], [0, 0, 6, 0, 6]);
    let outcome = run(&format!("{LONG}a,2ms,10ms,10ms,,,,,\n"), Policy::LlzlPlus);
    assert_eq!(responses(&outcome, "a")[..60], [2 * MS; 60]);
}

#[test]
fn a_thread_that_waits_within_its_jobs_is_never_kept_waiting() {
    assert_eq!(waits_behind_rival("a,1ms,1ms,10ms,10ms,,100us", None), [0; 10]);
}

#[test]
fn a_cap_holds_for_one_thread_or_for_all_and_zero_is_as_prompt_as_edf() {
    let longest = |own: &str, all: Option<i64>| {
        let row = format!("a,1ms,1ms,10ms,10ms,{own},");
        waits_behind_rival(&row, all.map(Span::millis)).into_iter().max().unwrap()
    };
    assert_eq!([longest("0", None), longest("5ms", None), longest("6ms", None)], [0, 0, 6]);
    assert_eq!([longest("", Some(0)), longest("6ms", Some(5)), longest("", Some(6))], [0, 0, 6]);
}

/// Its deadline counts from its grid, so a late release has spent some of its laxity already.
#[test]
fn jitter_comes_off_the_allowance() {
    let table = "name,release,wcet,deadline,period,jitter\nrival,100ms,7500us,17ms,17ms,\na,0,1ms,10ms,10ms,4ms";
    let outcome =
        Simulation::new(&parse(table).unwrap().tasks, &lasting(5000, 1)).run(Policy::LlzlPlus);
    assert_eq!(outcome.missed, Some(0));
}
