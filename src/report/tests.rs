use rand::{RngExt, SeedableRng};

use super::script::{Script, us};
use super::*;
use crate::experiment::generate::Periodic;
use crate::sim::{Settings, simulate};
use crate::trace::Holder;

fn causes(script: &Script) -> Vec<Cause> {
    script.report().misses.iter().map(|miss| miss.cause).collect()
}

/// One CPU. Job 1 runs with laxity to spare; job 2 waits, and reaches zero laxity at 4.6 ms.
fn waiting() -> Script {
    let mut script = Script::new(Policy::Llzl, 1);
    script.run(1, 0, 50_000, 200_000).release(2, 5_000, 10_000);
    script
}

/// Job 2 runs from `start` to its end.
fn finish_late(script: &mut Script, start: i64) -> &mut Script {
    script.at(start).start(2, 0, 5_000).at(start + 5_000).stop(2, 0, 0);
    script.miss(2, start - 5_000).complete(2, 5_000)
}

/// Four jobs of 3 ms run from 26 ms on. Each budget of 4 ms is seen to be spent 1 ms late.
#[test]
fn work_beyond_a_budget_does_not_move_the_jobs_of_a_backlog() {
    let mut script = Script::new(Policy::Llzl, 1);
    script.release(1, 4_000, 10_000).at(26_000).assign(1, 0).start(1, 0, 4_000);
    script.at(31_000).stop(1, 0, -1_000).event(Event::Behind { tid: 1, jobs: 3, missed: 2 });
    script.miss(1, 21_000);
    for (period, next) in [(1, 35_000), (2, 38_000)] {
        let [release, deadline] = [period, period + 1].map(|it| Instant::ZERO + us(it * 10_000));
        script.event(Event::Replenish { tid: 1, release, deadline, used: us(4_000) });
        script.event(Event::Resume { tid: 1, remaining: us(3_000) }).start(1, 0, 3_000);
        script.at(next).stop(1, 0, if period == 1 { -1_000 } else { 0 });
    }
    let misses = script.complete(1, 4_000).report().misses;
    let lateness = Vec::from_iter(misses.iter().map(|miss| miss.lateness_ns));
    assert_eq!(lateness, [19_000, 12_000, 5_000].map(us));
}

#[test]
fn the_figures_agree_with_the_simulators() {
    let settings = Settings { duration: Some(Span::millis(200)), ..Settings::new(4) };
    for (policy, load) in Policy::ALL.into_iter().zip([1.1, 0.9, 1.05, 0.95, 0.8]) {
        let tasks = Periodic::baseline(load).generate(7, 0).unwrap();
        let outcome = simulate(&tasks, policy, &settings);
        let report = Script::simulated(&tasks, policy, &settings).report();
        assert_eq!((report.jobs, report.missed.known()), (outcome.jobs, outcome.missed));
        assert_eq!(report.preemptions, outcome.preemptions);
        assert!(report.misses.iter().all(|miss| miss.cause == Cause::Overload), "{policy}");
        for ((ours, theirs), task) in report.tasks.iter().zip(&outcome.tasks).zip(&tasks) {
            assert_eq!(ours.response.map(|response| response.max_ns), theirs.max_response_ns);
            assert_eq!(
                (ours.preemptions, ours.max_execution_ns),
                (theirs.preemptions, Some(task.wcet))
            );
        }
    }
}

#[test]
fn an_overrun_is_named_and_a_wcet_suggested_once_the_job_ends() {
    let mut script = Script::new(Policy::Llzl, 1);
    script.run(1, 0, 2_000, 5_000).at(2_000).event(Event::Overrun { tid: 1, used: us(2_000) });
    let unended = script.at(6_000).timer(0).report();
    assert!(unended.misses[0].unfinished && unended.misses[0].cause == Cause::Overrun);
    assert!(unended.tasks[0].execution_is_lower_bound);
    let ended = script.at(7_000).miss(1, 2_000).complete(1, 6_500).report();
    assert_eq!(
        (ended.missed.known(), ended.overruns, ended.misses[0].cause),
        (Some(1), 1, Cause::Overrun)
    );
    assert_eq!(ended.tasks[0].suggested_wcet_ns, Some(us(7_800)));
    assert!(!ended.tasks[0].execution_is_lower_bound);
}

#[test]
fn start_up_is_left_out_of_the_times_and_an_overrun_is_summed_across_periods() {
    let mut script = Script::new(Policy::Llzl, 1);
    let overrun = Event::Overrun { tid: 1, used: us(2_000) };
    script.run(1, 0, 90_000, 99_000).at(80_000).complete(1, 80_000);
    assert_eq!(script.report().tasks[0].max_execution_ns, Some(us(80_000)));
    script.at(100_000).run(1, 0, 2_000, 5_000).at(102_000).event(overrun);
    script.at(105_000).run(1, 0, 2_000, 5_000).at(106_500).complete(1, 1_500);
    let task = &script.report().tasks[0];
    assert_eq!((task.max_execution_ns, task.execution_is_lower_bound), (Some(us(3_500)), true));
    assert_eq!((task.jobs, &task.responses), (3, &vec![us(1_500)]));
}

#[test]
fn a_late_timer_is_named() {
    let mut script = waiting();
    script.at(5_500).timer(900).preempt(2, 0, 1).stop(1, 0, 44_500);
    assert_eq!(causes(finish_late(&mut script, 5_520)), [Cause::LateTimer]);
}

#[test]
fn a_late_wake_up_is_a_late_timer() {
    let mut script = Script::new(Policy::Llzl, 1);
    let (release, deadline) = (Instant::ZERO, Instant::ZERO + us(10_000));
    script.at(6_000).event(Event::Release { tid: 2, release, deadline, remaining: us(5_000) });
    assert_eq!(causes(finish_late(script.assign(2, 0), 6_020)), [Cause::LateTimer]);
}

#[test]
fn a_slow_switch_is_named() {
    let mut script = waiting();
    script.at(4_620).timer(20).preempt(2, 0, 1).at(5_300).stop(1, 0, 44_700);
    assert_eq!(causes(finish_late(&mut script, 5_300)), [Cause::SlowSwitch]);
}

#[test]
fn a_job_behind_a_late_one_shares_its_cause_and_says_so() {
    let mut script = waiting();
    script.at(13_000).timer(8_400).preempt(2, 0, 1).stop(1, 0, 37_000);
    let (release, deadline) = (Instant::ZERO + us(10_000), Instant::ZERO + us(20_000));
    finish_late(&mut script, 13_000).event(Event::Release {
        tid: 2,
        release,
        deadline,
        remaining: us(5_000),
    });
    script
        .assign(2, 0)
        .start(2, 0, 5_000)
        .at(23_000)
        .stop(2, 0, 0)
        .complete(2, 5_000)
        .miss(2, 3_000);
    assert_eq!(causes(&script), [Cause::LateTimer; 2]);
    assert!(script.report().misses[1].explanation.contains("5ms running its earlier jobs"));
}

#[test]
fn whoever_withheld_the_cpu_is_named() {
    let holders = [Holder::HigherClass, Holder::UntaggedShare];
    for (holder, cause) in holders.into_iter().zip([Cause::HigherClass, Cause::UntaggedShare]) {
        let mut script = waiting();
        script.at(3_000).stop(1, 0, 47_000).event(Event::Withhold { cpu: 0, holder });
        script.at(8_000).event(Event::Restore { cpu: 0 }).assign(2, 0);
        assert_eq!(causes(finish_late(&mut script, 8_020)), [cause]);
    }
}

#[test]
fn blocking_is_named_and_the_job_counts_once() {
    let mut script = Script::new(Policy::Llzl, 1);
    script.run(2, 0, 6_000, 10_000).at(1_000).stop(2, 0, 5_000).complete(2, 1_000);
    script.at(7_000).event(Event::Resume { tid: 2, remaining: us(5_000) }).assign(2, 0);
    let report = finish_late(&mut script, 7_000).report();
    assert_eq!((report.jobs, report.misses[0].cause), (1, Cause::Blocked));
    assert_eq!(report.tasks[0].responses, [us(12_000)]);
}

#[test]
fn a_miss_whose_job_was_dropped_has_no_known_cause() {
    let mut script = waiting();
    script.at(9_000).event(Event::Dropped { count: 3 });
    assert_eq!(causes(finish_late(&mut script, 9_000)), [Cause::Unknown]);
}

#[test]
fn a_thread_id_that_returns_is_another_task() {
    let mut script = Script::new(Policy::Llzl, 1);
    script.run(1, 0, 100, 900).at(50).event(Event::Untag { tid: 1 }).at(5_000).run(1, 0, 100, 900);
    let report = script.report();
    assert_eq!((report.tasks.len(), report.jobs, report.missed.known()), (2, 2, Some(0)));
}

/// Records in any order and at any times, such as no scheduler writes.
#[test]
fn nonsense_is_reported_without_a_panic() {
    let settings = Settings { duration: Some(Span::millis(30)), ..Settings::new(4) };
    let tasks = Periodic::baseline(1.1).generate(1, 0).unwrap();
    for seed in 0..200 {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
        let mut script = Script::simulated(&tasks, Policy::ALL[seed as usize % 5], &settings);
        script.header.source = crate::trace::Source::UserEngine;
        script.header.domains = vec!["0-1".parse().unwrap(), "2".parse().unwrap()];
        script.event(Event::Dropped { count: 1 }).event(Event::Restore { cpu: 511 });
        script.event(Event::Withhold { cpu: 1, holder: Holder::HigherClass });
        for _ in 0..seed {
            let [a, b] = [(); 2].map(|()| rng.random_range(0..script.records.len()));
            script.records.swap(a, b);
            if rng.random_bool(0.05) {
                script.records[a].time = Instant(rng.random_range(-1..=1) << 58);
            }
        }
        let options = Options { timeline: Some(Window::default()), ..Options::default() };
        let report = script.report_with(options);
        assert!(report.misses.iter().flat_map(|it| &it.parts).all(|part| part.time > Span::ZERO));
        let (timeline, mut out) = (report.timeline.as_ref().unwrap(), Vec::new());
        report.write_text(&mut out, 5).unwrap();
        write_html(&report, timeline, &mut out).unwrap();
        write_perfetto(&report, timeline, &mut out).unwrap();
        assert!(seed < 20 || !report.violations.is_empty() || report.audit.unjudged > 0);
    }
}
