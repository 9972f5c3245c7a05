use super::{MS, finishes, job, lasting, logged, periodic};
use crate::cpus::CpuSet;
use crate::experiment::generate::Periodic;
use crate::outcome::Outcome;
use crate::policy::{Claim, Contest, Policy, Reason, Rules, Ruling};
use crate::sim::{Arrival, Late, Settings, Simulation, check_size, default_duration, simulate};
use crate::time::{Instant, Span};
use crate::trace::{Event, Record};
use crate::workload::Task;

fn separating() -> Vec<Task> {
    let rows = [(0, 60, 90), (10, 120, 160), (40, 20, 80), (80, 120, 130), (90, 40, 70)];
    let names = ["a", "b", "c", "d", "e"].into_iter();
    names.zip(rows).map(|(name, (release, wcet, due))| job(name, release, wcet, due)).collect()
}

fn traced(tasks: &[Task], policy: Policy, settings: &Settings) -> (Outcome, Vec<Record>) {
    let mut records = Vec::new();
    let outcome = Simulation::new(tasks, settings).trace(&mut |r| records.push(r)).run(policy);
    (outcome, records)
}

#[test]
fn five_jobs_tell_the_policies_apart() {
    for (policy, expected, missed, preemptions) in [
        (Policy::Edf, [60, 150, 60, 240, 130], 1, 2),
        (Policy::Edzl, [60, 170, 60, 220, 160], 1, 5),
        (Policy::Llzl, [60, 170, 80, 200, 160], 0, 1),
        (Policy::LlzlPlus, [60, 160, 80, 210, 130], 0, 2),
    ] {
        let outcome = simulate(&separating(), policy, &logged(2));
        let times = ["a", "b", "c", "d", "e"].map(|name| finishes(&outcome, name)[0] / MS);
        let found = (times, outcome.missed, outcome.preemptions);
        assert_eq!(found, (expected, Some(missed), preemptions), "{policy}");
    }
}

#[test]
fn the_trace_shows_the_one_preemption_with_both_laxities() {
    let (_, records) = traced(&separating(), Policy::Llzl, &logged(2));
    let at_120 = records.iter().filter(|record| record.time == Instant(120 * MS));
    let (laxity, victim_laxity, reason) = (Span::ZERO, Span::millis(40), Reason::ZeroLaxity);
    let expected = [
        Event::Timer { cpu: 0, lateness: Span::ZERO },
        Event::ZeroLaxity { tid: 5, laxity },
        Event::Preempt { tid: 5, cpu: 1, laxity, victim: 2, victim_laxity, reason },
        Event::Stop { tid: 2, cpu: 1, remaining: Span::millis(10) },
        Event::Start { tid: 5, cpu: 1, remaining: Span::millis(40) },
    ];
    assert_eq!(at_120.map(|record| record.event.clone()).collect::<Vec<_>>(), expected);
}

#[test]
fn a_trace_is_in_order_agrees_with_the_outcome_and_changes_nothing() {
    let tasks = Periodic::baseline(1.05).generate(1, 0).unwrap();
    let (margin, switch_cost) = (Span::micros(200), Span::micros(300));
    let settings = Settings { margin, switch_cost, ..lasting(400, 4) };
    for policy in Policy::ALL {
        let (outcome, records) = traced(&tasks, policy, &settings);
        assert_eq!(outcome, simulate(&tasks, policy, &settings));
        assert!(records.is_sorted_by_key(|record| record.time));
        let count = |is: fn(&Event) -> bool| records.iter().filter(|r| is(&r.event)).count() as u64;
        assert_eq!(count(|event| matches!(event, Event::Release { .. })), outcome.jobs);
        assert_eq!(count(|event| matches!(event, Event::Preempt { .. })), outcome.preemptions);
        assert_eq!(Some(count(|event| matches!(event, Event::Miss { .. }))), outcome.missed);
        let mut running = [None; 4];
        for record in &records {
            match record.event {
                Event::Start { tid, cpu, .. } => assert_eq!(running[cpu].replace(tid), None),
                Event::Stop { tid, cpu, .. } => assert_eq!(running[cpu].take(), Some(tid)),
                _ => {}
            }
        }
    }
}

#[test]
fn allowances_avert_a_collision() {
    let long = ["l1", "l2"].map(|name| job(name, 0, 200, 10_000));
    let tasks = [&long[..], &["s1", "s2", "s3"].map(|name| job(name, 5, 10, 100))].concat();
    assert_eq!(simulate(&tasks, Policy::Llzl, &logged(2)).missed, Some(1));
    assert_eq!(simulate(&tasks, Policy::LlzlPlus, &logged(2)).missed, Some(0));
}

#[test]
fn llzl_plus_matches_edzl_at_load_0_9_with_few_of_edfs_preemptions() {
    let sets = (0..100).map(|index| Periodic::baseline(0.9).generate(2, index).unwrap());
    let settings = Settings { duration: Some(Span::millis(600)), ..Settings::new(4) };
    let [plus, edzl, edf] = [Policy::LlzlPlus, Policy::Edzl, Policy::Edf].map(|policy| {
        let outcomes = sets.clone().map(|set| simulate(&set, policy, &settings));
        outcomes.fold((0, 0), |(clean, preemptions), outcome| {
            (clean + u32::from(outcome.missed == Some(0)), preemptions + outcome.preemptions)
        })
    });
    assert!(plus.0 >= edzl.0 && plus.1 * 100 <= edf.1 * 40, "{plus:?} {edzl:?} {edf:?}");
}

#[test]
fn llzl_plus_misses_under_a_quarter_as_often_as_edf_in_overload() {
    let sets = (0..20).map(|index| Periodic::baseline(1.1).generate(2, index).unwrap());
    let [plus, edf] = [Policy::LlzlPlus, Policy::Edf].map(|policy| {
        sets.clone().filter_map(|set| simulate(&set, policy, &lasting(1000, 4)).missed).sum::<u64>()
    });
    assert!(plus * 4 < edf, "{plus} {edf}");
}

#[test]
fn one_job_given_up_early_saves_several() {
    let small = ["b", "c", "d", "e"].map(|name| job(name, 1, 10, 49));
    let tasks = [&[job("a", 0, 45, 50)], &small[..]].concat();
    let run = |policy, cap| Simulation::new(&tasks, &logged(1)).allowance(cap).run(policy);
    let prompt = run(Policy::LlzlPlus, Some(Span::ZERO));
    assert_eq!((prompt.missed, finishes(&prompt, "e")), (Some(1), vec![41 * MS]));
    // Patient jobs do not look for an overload, and by the end of their allowance only two fit.
    assert_eq!([Policy::LlzlPlus, Policy::Edf].map(|it| run(it, None).missed), [Some(3), Some(4)]);
}

#[test]
fn a_switch_delays_the_job_but_is_not_taken_from_its_wcet() {
    let settings = Settings { switch_cost: Span::millis(1), ..logged(1) };
    let outcome = simulate(&[job("a", 0, 10, 100), job("b", 5, 2, 10)], Policy::Edf, &settings);
    assert_eq!((finishes(&outcome, "a"), finishes(&outcome, "b")), (vec![15 * MS], vec![8 * MS]));
}

#[test]
fn a_late_job_holds_up_its_threads_next() {
    let task = Task { deadline: Span::millis(20), ..periodic("a", 15, 10) };
    let outcome = simulate(&[task], Policy::Edf, &lasting(30, 2));
    assert_eq!(finishes(&outcome, "a"), [15 * MS, 30 * MS, 45 * MS]);
    assert_eq!((outcome.missed, outcome.max_lateness_ns), (Some(1), Span::millis(5)));
}

#[test]
fn an_overrunning_thread_gets_what_is_left_and_harms_nobody() {
    let greedy = Task { actual: Some(Span::millis(9)), ..periodic("greedy", 2, 10) };
    let tasks = [greedy, periodic("honest", 7, 10)];
    for policy in Policy::ALL {
        let outcome = simulate(&tasks, policy, &lasting(100, 1));
        let missed: Vec<_> = outcome.tasks.iter().map(|task| (task.jobs, task.missed)).collect();
        assert_eq!(missed, [(10, Some(10)), (10, Some(0))], "{policy}");
        assert_eq!(finishes(&outcome, "greedy").last(), Some(&(160 * MS)), "{policy}");
    }
}

#[test]
fn a_job_with_no_cpu_is_left_unfinished() {
    let task = Task { cpus: Some(CpuSet::from_mask(4)), ..job("a", 0, 1, 2) };
    for policy in Policy::ALL {
        let outcome = simulate(std::slice::from_ref(&task), policy, &logged(2));
        assert_eq!((outcome.missed, outcome.job_log.unwrap()[0].finish_ns), (Some(1), None));
    }
}

#[test]
fn late_jobs_can_be_dropped_or_stop_the_run() {
    let tasks = [job("a", 0, 4, 4), job("b", 0, 4, 5), job("c", 0, 4, 9)];
    let counts = |late| {
        let outcome = simulate(&tasks, Policy::Edf, &Settings { late, ..logged(1) });
        (outcome.jobs, outcome.missed.unwrap())
    };
    assert_eq!([Late::RunOn, Late::Drop, Late::Stop].map(counts), [(3, 2), (3, 1), (2, 1)]);
}

#[test]
fn jobs_can_come_from_the_caller() {
    let tasks = [periodic("a", 5, 10)];
    let mut jobs = [(3, 5), (40, 1)].into_iter().map(|(release, actual)| Arrival {
        actual: Span::millis(actual),
        ..Arrival::of(&tasks[0], Instant(release * MS))
    });
    let outcome = Simulation::new(&tasks, &logged(1)).jobs(&mut |_| jobs.next()).run(Policy::Llzl);
    assert_eq!(finishes(&outcome, "a"), [8 * MS, 41 * MS]);
}

#[test]
fn rules_that_always_preempt_do_not_hang_it() {
    struct Greedy;
    impl Rules for Greedy {
        fn rank(&self, _: &Claim) -> i64 {
            0
        }
        fn contend(&self, _: &Claim, contest: &Contest) -> Ruling {
            let victim = contest.rivals().next().unwrap().id;
            Ruling::Preempt { victim, reason: Reason::Priority }
        }
    }
    let outcome = Simulation::new(&separating(), &logged(1)).run_rules("greedy", Box::new(Greedy));
    assert_eq!(outcome.job_log.unwrap().iter().filter_map(|job| job.finish_ns).count(), 5);
}

#[test]
fn the_default_duration_is_whole_hyperperiods_within_bounds() {
    let duration = |periods: &[i64]| {
        let tasks: Vec<Task> = periods.iter().map(|&period| periodic("a", 1, period)).collect();
        default_duration(&tasks).0 / MS
    };
    assert_eq!(duration(&[10, 25]), 1000);
    assert_eq!(duration(&[100, 70]), 1400);
    assert_eq!(duration(&[997, 991]), 60_000);
    assert_eq!(duration(&[997, 90_000]), 90_000);
    assert_eq!(default_duration(&separating()), Span(90 * MS + 1));
}

#[test]
fn a_simulation_that_could_not_finish_is_refused() {
    let tasks = [periodic("a", 1, 10), job("b", 0, 1, 1), job("c", 95, 1, 1)];
    assert_eq!(check_size(&tasks, Policy::Edf, &lasting(95, 1)), Ok(11));
    let error = check_size(
        &tasks,
        Policy::Edf,
        &Settings { duration: Some(Span::LONGEST), ..Settings::new(1) },
    );
    assert!(error.unwrap_err().0.contains("shorter --duration"));
    let huge = vec![Task { wcet: Span::LONGEST, ..job("a", 0, 1, 1) }; 100];
    assert!(check_size(&huge, Policy::Edf, &logged(1)).unwrap_err().0.contains("years"));
}
