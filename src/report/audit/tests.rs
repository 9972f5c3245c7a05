use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Kind;
use crate::cpus::CpuSet;
use crate::experiment::generate::Periodic;
use crate::policy::{Policy, Progress, Stage, Terms};
use crate::report::script::{Script, places, us};
use crate::report::{Options, Report};
use crate::sim::{Settings, simulate};
use crate::time::Span;
use crate::trace::{Event, Holder, Reader, Record, Source};
use crate::workload::parse;

/// 100 ms of a random periodic set. Odd seeds add affinities, early ends, overruns and costs.
fn random(policy: Policy, seed: u64) -> Script {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let mut tasks = Periodic::baseline(rng.random_range(0.7..1.15)).generate(seed, 0).unwrap();
    let mut settings = Settings { duration: Some(Span::millis(100)), ..Settings::new(4) };
    settings.margin = us(400);
    if seed % 2 == 1 {
        settings.switch_cost = us(30);
        for task in &mut tasks {
            task.cpus = rng.random_bool(0.3).then(|| CpuSet::from_mask(rng.random_range(1..16)));
            task.actual = Some(task.wcet * rng.random_range(50..110) / 100);
        }
    }
    Script::simulated(&tasks, policy, &settings)
}

#[test]
fn every_policy_passes_its_own_audit_with_no_allowance() {
    for (policy, seed) in Policy::ALL.into_iter().flat_map(|p| (0..12).map(move |s| (p, s))) {
        let report = random(policy, seed).report();
        assert_eq!(report.audit.latency.allowed_ns, Span::ZERO);
        assert!(report.audit.decisions > 30);
        assert_eq!(report.violations, [], "{policy}, seed {seed}");
    }
}

#[test]
fn every_policy_fails_the_audit_of_another() {
    use Policy::{Edf, Edzl, Llf, Llzl, LlzlPlus};
    let pairs = [
        (Edf, Llzl),
        (Edf, LlzlPlus),
        (Llzl, Edf),
        (Llf, Llzl),
        (Llzl, LlzlPlus),
        (Edf, Edzl),
        (LlzlPlus, Edf),
    ];
    for (ran, audited) in pairs {
        let options = Options { policy: Some(audited), latency: Some(us(200)), timeline: None };
        let caught = |&seed: &u64| !random(ran, seed).report_with(options).violations.is_empty();
        assert!((0..6).filter(caught).count() >= 3, "{ran} as {audited}");
    }
}

/// As on a kernel, stamps are off by up to 20 µs, and a decision is often written too early.
#[test]
fn jitter_and_swapped_records_are_no_violation() {
    let policies = [Policy::LlzlPlus, Policy::Llzl, Policy::Edzl, Policy::Edf];
    for (policy, seed) in policies.into_iter().flat_map(|p| (0..12).map(move |s| (p, s))) {
        let (mut script, mut rng) = (random(policy, seed), ChaCha8Rng::seed_from_u64(seed));
        script.header.source = Source::KernelEngine;
        let mut swaps = 0;
        for index in 1..script.records.len() {
            let [before, after] = &script.records[index - 1..=index] else { unreachable!() };
            if places(after) && before.time == after.time && rng.random_bool(0.5) {
                script.records.swap(index - 1, index);
                swaps += 1;
            }
        }
        script.records.iter_mut().for_each(|it| it.time += Span(rng.random_range(0..20_000)));
        assert!(swaps > 5);
        assert_eq!(script.report().violations, [], "{policy}, seed {seed}");
    }
}

#[test]
fn leaving_out_any_one_decision_is_caught() {
    let whole = random(Policy::LlzlPlus, 2);
    for index in (0..whole.records.len()).filter(|&index| places(&whole.records[index])) {
        let mut doctored = whole.clone();
        let removed = doctored.records.remove(index);
        assert_ne!(doctored.violations(), [], "{removed:?}");
    }
}

/// Job 1 has 50 ms of laxity on CPU 0 and job 2 has 20 ms on CPU 1. Job 3 reaches zero at 14.6 ms.
fn contest() -> Script {
    let mut script = Script::new(Policy::Llzl, 2);
    script.run(1, 0, 50_000, 100_000).run(2, 1, 50_000, 70_000);
    script.at(10_000).release(3, 5_000, 10_000);
    script
}

/// Job 3 takes `cpu` at `time`, and the trace goes on for 2 ms.
fn contest_won(time: i64, cpu: usize) -> Script {
    let (mut script, victim) = (contest(), cpu as i32 + 1);
    script.at(time).preempt(3, cpu, victim);
    script.at(time + 30).stop(victim, cpu, 50_000 - time).start(3, cpu, 5_000);
    script.at(time + 2_000).timer(0);
    script
}

#[test]
fn a_preemption_within_the_latency_of_its_time_passes() {
    for time in [14_520, 14_600, 14_690] {
        assert_eq!(contest_won(time, 0).violations(), [], "{time}");
    }
}

#[test]
fn a_wrong_victim_is_caught_and_the_right_one_named() {
    let violations = contest_won(14_600, 1).report().violations;
    assert_eq!(violations.iter().map(|v| v.kind).collect::<Vec<_>>(), [Kind::WrongVictim]);
    assert!(violations[0].detail.contains("should have been t1 (laxity 50ms)"), "{violations:?}");
}

#[test]
fn an_early_preemption_is_needless_and_a_late_one_was_missing() {
    assert_eq!(contest_won(10_000, 0).violations(), [Kind::NeedlessPreemption]);
    assert_eq!(contest_won(14_400, 0).violations(), [Kind::NeedlessPreemption]);
    assert_eq!(contest_won(14_800, 0).violations(), [Kind::MissingPreemption]);
}

#[test]
fn a_late_timer_excuses_a_late_preemption_only_up_to_the_ceiling() {
    for (lateness, expected) in [(700, vec![]), (3_000, vec![Kind::MissingPreemption])] {
        let mut script = contest_won(14_600 + lateness, 0);
        script.timer(lateness);
        assert_eq!(script.violations(), expected);
        let given = Options { latency: Some(us(3_500)), ..Options::default() };
        assert_eq!(script.report_with(given).violations, []);
    }
}

#[test]
fn a_cpu_left_idle_is_caught_unless_the_job_may_not_use_it() {
    let wait = |obstacle: Option<Event>| {
        let mut script = contest();
        script.at(11_000).complete(2, 11_000);
        obstacle.into_iter().for_each(|event| _ = script.event(event));
        script.at(14_000).timer(0).violations()
    };
    assert_eq!(wait(None), [Kind::IdleCpu]);
    assert_eq!(wait(Some(Event::Affinity { tid: 3, cpus: CpuSet::first(1) })), []);
    assert_eq!(wait(Some(Event::Withhold { cpu: 1, holder: Holder::HigherClass })), []);
}

#[test]
fn a_cpu_that_does_not_run_its_job_is_caught() {
    let mut script = Script::new(Policy::Llzl, 1);
    script.release(1, 1_000, 9_000).assign(1, 0).at(3_000).start(1, 0, 1_000);
    assert_eq!(script.violations(), [Kind::IdleCpu]);
}

#[test]
fn a_job_that_jumps_the_queue_is_caught() {
    let mut script = contest();
    script.release(4, 1_000, 90_000).at(11_000).complete(2, 11_000).assign(4, 1).start(4, 1, 1_000);
    assert_eq!(script.at(11_900).timer(0).violations(), [Kind::WrongJob]);
}

/// Patient job 3 goes before eager job 2, but behind job 4, if the scheduler has heard of that.
/// The first patient job decides whether an eager one is passed over, and 3 and 4 are all but level.
#[test]
fn a_near_tie_between_two_other_jobs_may_go_either_way() {
    let violations = |lead: i64| {
        let mut script = Script::new(Policy::LlzlPlus, 1);
        script.run(1, 0, 5_000, 6_000).release(2, 1_200, 50_000);
        script.event(Event::Terms {
            tid: 2,
            terms: Terms { reserve: us(49_000), grace: us(50_000), booking: None },
            progress: Progress { stage: Stage::Eager, in_lane: false },
        });
        script.release(3, 2_000, 14_000).reserve(3, 4_000 + lead);
        script.release(4, 2_000, 60_000).reserve(4, 50_000);
        script.at(4_900).stop(1, 0, 100).complete(1, 4_900).assign(2, 0).start(2, 0, 1_200);
        script.at(5_900).timer(0).violations()
    };
    assert_eq!(violations(20), []);
    assert_eq!(violations(1_500), [Kind::WrongJob]);
}

#[test]
fn a_release_just_before_a_decision_need_not_have_been_heard_of() {
    let released_at = |time: i64| {
        let mut script = Script::new(Policy::LlzlPlus, 1);
        script.release(1, 10_000, 12_000).reserve(1, 400).assign(1, 0).start(1, 0, 10_000);
        script.at(1_000).release(2, 20_000, 200_000).reserve(2, 180_000);
        script.release(3, 1_000, 20_000).reserve(3, 400);
        script.at(time).release(4, 1_000, 8_000).reserve(4, 400);
        script.at(10_000).stop(1, 0, 0).complete(1, 10_000).assign(3, 0).start(3, 0, 1_000);
        script.at(10_900).timer(0).violations()
    };
    assert_eq!(released_at(9_980), []);
    assert_eq!(released_at(9_000), [Kind::WrongJob]);
}

#[test]
fn a_job_that_is_written_off_early_is_caught() {
    let mut script = Script::new(Policy::LlzlPlus, 1);
    script.run(1, 0, 50_000, 100_000).at(10_000).release(3, 5_000, 200_000).reserve(3, 400);
    script.at(11_000).event(Event::Lost { tid: 3, laxity: us(-500) });
    assert_eq!(script.at(20_000).timer(0).violations(), [Kind::NeedlessLoss]);
}

/// By the wall clock job 2 would be done in time for job 3, but it has run for 100 ms with no record.
#[test]
fn a_long_job_may_have_lost_time_to_interrupts() {
    let violations = |done: i64| {
        let mut script = Script::new(Policy::LlzlPlus, 2);
        script.run(1, 0, 500_000, 1_000_000).run(2, 1, done, 700_000);
        script.at(100_000).release(3, 5_000, 10_000).reserve(3, 3_000).preempt(3, 0, 1);
        script.at(100_030).stop(1, 0, 400_000).start(3, 0, 5_000);
        script.at(100_500).timer(0).violations()
    };
    assert_eq!(violations(101_400), []);
    assert_eq!(violations(100_600), [Kind::NeedlessPreemption]);
}

/// Job 3 comes at 10 ms and may wait for 2 ms. Job 2 will have used its WCET by `done`.
#[test]
fn a_job_waits_just_if_a_cpu_will_come_within_the_allowance_that_the_trace_notes() {
    let preempts_at = |time: i64, done: i64| {
        let mut script = Script::new(Policy::LlzlPlus, 2);
        script.run(1, 0, 50_000, 100_000).run(2, 1, done, 70_000);
        script.at(10_000).release(3, 5_000, 10_000).reserve(3, 3_000).at(time).preempt(3, 0, 1);
        script.at(time + 30).stop(1, 0, 50_000 - time).start(3, 0, 5_000);
        script.at(time + 500).timer(0).violations()
    };
    assert_eq!(preempts_at(10_000, 11_800), [Kind::NeedlessPreemption]);
    assert_eq!(preempts_at(10_000, 12_200), []);
    assert_eq!(preempts_at(11_000, 12_200), [Kind::MissingPreemption]);
}

#[test]
fn threads_with_habits_and_split_threads_pass_the_audit() {
    let habits = "name,wcet,deadline,period,jitter,bcet,wait,follows,guarantee
long1,30ms,90ms,90ms,,,,,
long2,30ms,90ms,90ms,,10ms,,,
device,1ms,5ms,5ms,,,1ms,,
source,2ms,10ms,10ms,1ms,,,,yes
sink,2ms,10ms,10ms,,,,source,
";
    let split = "name,wcet,deadline,period\na,6ms,10ms,10ms\nb,12ms,20ms,20ms\nc,9ms,15ms,15ms\n";
    let settings = Settings { duration: Some(Span::millis(400)), ..Settings::new(2) };
    for (table, policy) in [habits, split].into_iter().flat_map(|t| Policy::ALL.map(|p| (t, p))) {
        let workload = parse(table).unwrap();
        let outcome = simulate(&workload.tasks, policy, &settings);
        let report = Script::simulated(&workload.tasks, policy, &settings).report();
        assert_eq!((report.violations, report.audit.unjudged), (vec![], 0), "{policy}: {table}");
        assert_eq!(
            (report.jobs, report.missed.known()),
            (outcome.jobs, outcome.missed),
            "{policy}"
        );
    }
}

#[test]
fn a_trace_of_llzl_plus_with_no_job_is_not_taken_for_an_old_one() {
    assert_eq!(Script::new(Policy::LlzlPlus, 1).timer(0).report().audit.cannot_judge, None);
}

/// Release 0.1.0 simulated an overloaded set into this file.
#[test]
fn a_version_1_trace_of_llzl_plus_is_judged_only_as_another_policy() {
    use crate::policy::Reason::{Crowd, Overload, VictimLost, ZeroLaxity};
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/traces/version-1-plus.trace");
    let mut trace = Reader::open(path).unwrap();
    let events = Vec::from_iter(trace.by_ref().map(|record| record.unwrap().event));
    for rule in [ZeroLaxity, Crowd, VictimLost, Overload] {
        let applies = |it: &Event| matches!(it, Event::Preempt { reason, .. } if *reason == rule);
        assert!(events.iter().any(applies), "{rule:?}");
    }
    let mut audit = |policy| {
        trace.rewind().unwrap();
        Report::read(&mut trace, &Options { policy, ..Options::default() }).unwrap()
    };
    let own = audit(None);
    assert_eq!((own.violations, own.audit.unjudged), (vec![], own.audit.decisions));
    assert!(own.audit.cannot_judge.is_some());
    assert_ne!(audit(Some(Policy::Llzl)).violations, []);
}

#[test]
fn a_cpu_that_another_job_has_cannot_be_assigned() {
    let mut script = contest();
    script.at(11_000).assign(3, 0).stop(1, 0, 39_000).start(3, 0, 5_000).at(13_000).timer(0);
    assert!(script.violations().contains(&Kind::Impossible));
}

/// One CPU gives job 2 to another, which a higher class takes before the first has written its record.
#[test]
fn a_decision_that_is_written_after_its_undoing_stays_undone() {
    let withhold = Event::Withhold { cpu: 1, holder: Holder::HigherClass };
    for written_after_the_restore in [false, true] {
        let mut script = Script::new(Policy::Llzl, 2);
        script.run(1, 0, 50_000, 100_000).at(10_000).release(2, 5_000, 60_000);
        script.at(10_010).event(withhold.clone());
        if !written_after_the_restore {
            script.at(10_005).assign(2, 1);
        }
        script.at(10_020).release(3, 5_000, 20_000).at(10_040).event(Event::Restore { cpu: 1 });
        if written_after_the_restore {
            script.at(10_005).assign(2, 1);
        }
        script.at(10_045).assign(3, 1).at(10_060).start(3, 1, 5_000).at(14_000).timer(0);
        assert_eq!(script.violations(), [], "{written_after_the_restore}");
    }
}

#[test]
fn each_domain_is_held_to_its_own_cpus() {
    let mut script = Script::new(Policy::Llzl, 2);
    script.header.domains = vec![CpuSet::from_mask(1), CpuSet::from_mask(2)];
    for tid in [1, 2] {
        script.event(Event::Affinity { tid, cpus: CpuSet::from_mask(2) });
    }
    script.run(1, 1, 9_000, 50_000).release(2, 1_000, 50_000).at(5_000).timer(0);
    assert_eq!(script.violations(), []);
    script.event(Event::Affinity { tid: 2, cpus: CpuSet::from_mask(1) }).at(8_000).timer(0);
    assert_eq!(script.violations(), [Kind::IdleCpu]);
}

#[test]
fn a_gap_is_no_violation_and_judging_resumes_after_it() {
    let tasks = Periodic::model(0.9).generate(1, 0).unwrap();
    let settings = Settings { duration: Some(Span::millis(250)), ..Settings::new(4) };
    for (policy, as_llzl_plus) in [(Policy::LlzlPlus, false), (Policy::Edf, true)] {
        for gap in [100..130, 500..900] {
            let mut script = Script::simulated(&tasks, policy, &settings);
            script.records.drain(gap.start + 1..gap.end);
            let (time, count) = (script.records[gap.start].time, gap.len() as u64);
            script.records[gap.start] = Record { time, event: Event::Dropped { count } };
            let options = Options { policy: Some(Policy::LlzlPlus), ..Options::default() };
            let report = script.report_with(options);
            assert_eq!(report.dropped_events, gap.len() as u64);
            assert!((1..report.audit.decisions * 2 / 3).contains(&report.audit.unjudged));
            let after = report.violations.iter().any(|v| v.time_ns > time);
            assert_eq!(after, as_llzl_plus, "{:?}", report.violations.first());
        }
    }
}
