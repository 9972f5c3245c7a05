use super::Activity::{self, *};
use crate::experiment::generate::Periodic;
use crate::policy::Policy;
use crate::report::script::{Script, us};
use crate::report::{Cause, Miss, Options, Window};
use crate::sim::{Settings, Simulation};
use crate::time::{Instant, Span};
use crate::trace::{Event, Holder};
use crate::workload::parse;

/// The cause and the explanation of each miss.
fn stories(script: &Script) -> Vec<String> {
    let story = |miss: &Miss| format!("{}: {}", <&str>::from(miss.cause), miss.explanation);
    script.report().misses.iter().map(story).collect()
}

fn simulated(table: &str, policy: Policy, cpus: usize, millis: i64) -> Script {
    let settings = Settings { duration: Some(Span::millis(millis)), ..Settings::new(cpus) };
    Script::simulated(&parse(table).unwrap().tasks, policy, &settings)
}

/// The simulator's own log of its jobs is the judge.
#[test]
fn the_parts_make_up_each_late_jobs_life() {
    let mut seen = std::collections::BTreeSet::<Activity>::new();
    for seed in 0..40 {
        let mut tasks =
            Periodic::baseline(0.9 + (seed % 4) as f64 / 10.0).generate(seed, 0).unwrap();
        let is_plain = seed % 8 < 4;
        if !is_plain {
            (tasks[0].habits.jitter, tasks[1].habits.wait) =
                (tasks[0].deadline, tasks[1].deadline / 2);
            (tasks[2].actual, tasks[3].cpus) = (Some(tasks[2].wcet * 2), "1".parse().ok());
        }
        let (policy, switch_cost) = (Policy::ALL[seed as usize % 5], us(seed as i64 % 3));
        let duration = Some(Span::millis(300));
        let settings = Settings { duration, switch_cost, job_log: true, ..Settings::new(4) };
        let log = Simulation::new(&tasks, &settings).run(policy).job_log.unwrap();
        let misses = Script::simulated(&tasks, policy, &settings).report().misses;
        let late = log.iter().filter(|job| job.finish_ns > Some(job.deadline_ns));
        assert_eq!(late.count(), misses.len());
        for miss in &misses {
            let job = log
                .iter()
                .find(|job| job.task == miss.task && Some(job.release_ns) == miss.release_ns);
            let job = job.unwrap_or_else(|| panic!("seed {seed}: {miss:?}"));
            assert_eq!(Some(job.release_ns + miss.total()), job.finish_ns, "seed {seed}");
            assert!(miss.parts.iter().all(|part| part.time > Span::ZERO), "{miss:?}");
            assert_ne!(miss.cause, Cause::Unknown, "seed {seed}: {miss:?}");
            if is_plain {
                assert_eq!(miss.time_in(Running), tasks[miss.id].wcet);
            }
            seen.extend(miss.parts.iter().map(|part| part.activity));
        }
    }
    let expected = [Running, Overrun, EarlierJob, Behind, GivenUp, Blocked, LateRelease, Switch];
    assert_eq!(Vec::from_iter(seen), expected);
}

#[test]
fn a_backlog_is_put_down_to_the_rival_and_to_the_threads_earlier_jobs() {
    let script = simulated("name,wcet,period\na,6ms,10ms\nb,7ms,10ms", Policy::Edf, 1, 20);
    let expected = [
        "overload: 13ms = 7ms running + 6ms behind a",
        "overload: 16ms = 7ms running + 6ms behind a + 3ms running its earlier jobs, made late by a",
    ];
    assert_eq!(stories(&script), expected);
}

#[test]
fn a_wait_is_shared_among_the_cpus_that_the_job_may_use() {
    let table = |cpus| {
        format!("name,wcet,deadline,cpus\na,6ms,7ms,0\nb,2ms,3ms,1\nc,4ms,7ms,1\nd,3ms,8ms,{cpus}")
    };
    let [anywhere, pinned] = ["", "0"].map(|cpus| simulated(&table(cpus), Policy::Edf, 2, 1));
    assert_eq!(stories(&anywhere), ["overload: 9ms = 6ms behind a, c and b + 3ms running"]);
    let parts = anywhere.report().misses[0].parts.clone();
    let shares = parts.iter().filter_map(|part| Some((part.other?.tid, part.time)));
    assert_eq!(Vec::from_iter(shares), [(1, us(3_000)), (3, us(2_000)), (2, us(1_000))]);
    assert_eq!(stories(&pinned), ["overload: 9ms = 6ms behind a + 3ms running"]);
}

#[test]
fn a_long_wait_behind_many_names_a_few_and_still_adds_up() {
    let rows = String::from_iter((0..1000).map(|row| format!("t{row},1ms,1s\n")));
    let script = simulated(&format!("name,wcet,deadline\n{rows}z,5ms,1001ms"), Policy::Edf, 1, 1);
    let miss = &script.report().misses[0];
    assert_eq!((miss.parts.len(), miss.time_in(Behind)), (10, Span::secs(1)));
    assert!(stories(&script)[0].ends_with("and others + 5ms running"));
}

#[test]
fn a_job_that_could_never_fit_and_one_that_woke_late_are_named() {
    let script = simulated("name,wcet,deadline\na,12ms,10ms", Policy::LlzlPlus, 1, 1);
    let story =
        "wcet-above-deadline: its WCET (12ms) is above its deadline (10ms); 12ms = 12ms running";
    assert_eq!(stories(&script), [story]);
    let script = simulated("name,wcet,deadline,follows\na,7ms,9ms,\nb,3ms,,a", Policy::Edf, 2, 1);
    assert_eq!(stories(&script), ["late-release: 10ms = 7ms until it woke + 3ms running"]);
}

#[test]
fn time_on_a_cpu_that_the_threads_clock_lacks_went_to_interrupts() {
    let mut script = Script::new(Policy::Llzl, 1);
    script.run(1, 0, 5_000, 6_000).at(7_000).stop(1, 0, 500).complete(1, 4_500).miss(1, 1_000);
    assert_eq!(stories(&script), ["interrupts: 7ms = 4.5ms running + 2.5ms in interrupts"]);
}

#[test]
fn a_late_timer_a_higher_class_and_a_switch_each_have_their_part() {
    let mut script = Script::new(Policy::Llzl, 1);
    script.run(1, 0, 50_000, 200_000).release(2, 5_000, 10_000);
    script.at(5_500).timer(900).preempt(2, 0, 1).stop(1, 0, 44_500).at(5_520).start(2, 0, 5_000);
    script.at(6_520).stop(2, 0, 4_000);
    script.at(6_600).event(Event::Withhold { cpu: 0, holder: Holder::HigherClass });
    script.at(8_520).event(Event::Restore { cpu: 0 }).assign(2, 0).start(2, 0, 4_000);
    script.at(12_520).stop(2, 0, 0).complete(2, 5_000).miss(2, 2_520);
    let sum = "12.52ms = 5ms running + 4.6ms behind t1 + 2ms behind a higher class + 900us for a \
               late timer + 20us switching";
    assert_eq!(script.report().misses[0].explanation, sum);
}

#[test]
fn what_a_holder_runs_on_loan_is_time_on_the_lock() {
    let mut script = Script::new(Policy::Llzl, 1);
    let resume = |left| Event::Resume { tid: 1, remaining: us(left) };
    script.run(1, 0, 6_000, 8_000).at(1_000).stop(1, 0, 5_000).complete(1, 1_000);
    script.event(Event::Blocked { tid: 1, holder: 77 });
    script.at(4_000).event(resume(5_000)).assign(1, 0).start(1, 0, 5_000);
    script.at(8_000).stop(1, 0, 1_000).complete(1, 1_000).event(Event::Woken { tid: 1 });
    script.at(8_010).event(resume(5_000)).assign(1, 0).start(1, 0, 5_000);
    script.at(10_010).stop(1, 0, 3_000).complete(1, 3_000).miss(1, 2_010);
    let story = "blocked: 10.01ms = 7.01ms on a lock held by thread 77 + 3ms running";
    assert_eq!(stories(&script), [story]);
    let options = Options { timeline: Some(Window::default()), ..Options::default() };
    let timeline = script.report_with(options).timeline.unwrap();
    assert_eq!(Vec::from_iter(timeline.spells.iter().map(|it| it.lent)), [false, true, false]);
    assert_eq!(timeline.naps.iter().map(|nap| nap.end - nap.start).sum::<Span>(), us(7_010));
}

#[test]
fn a_job_that_waits_after_its_deadline_is_followed_to_its_finish() {
    let mut script = Script::new(Policy::Llzl, 1);
    script.release(1, 4_000, 5_000).at(4_000).assign(1, 0).start(1, 0, 4_000);
    script.at(6_000).stop(1, 0, 2_000).complete(1, 2_000).miss(1, 1_000);
    script.at(9_000).event(Event::Resume { tid: 1, remaining: us(2_000) });
    script.assign(1, 0).start(1, 0, 2_000).at(10_500).stop(1, 0, 500).complete(1, 3_500);
    let miss = &script.at(20_000).run(1, 0, 4_000, 5_000).report().misses[0];
    assert_eq!(miss.lateness_ns, us(5_500));
    assert_eq!(miss.explanation, "10.5ms = 4ms switching + 3.5ms running + 3ms blocked");
}

#[test]
fn only_time_before_dropped_events_is_unknown() {
    let late = "late-timer: 7ms = 4ms not in the trace + 2ms for a late timer";
    for (gap_ends, wait) in [(6_000, "unknown: 7ms = 6ms not in the trace"), (4_000, late)] {
        let mut script = Script::new(Policy::Llzl, 1);
        let (release, deadline) = (Instant::ZERO, Instant::ZERO + us(5_000));
        script.run(1, 0, 1_000, 5_000).at(gap_ends).event(Event::Dropped { count: 9 });
        script.at(6_000).event(Event::Release { tid: 1, release, deadline, remaining: us(1_000) });
        script.assign(1, 0).start(1, 0, 1_000);
        script.at(7_000).stop(1, 0, 0).complete(1, 1_000).miss(1, 2_000);
        assert_eq!(stories(&script), [format!("{wait} + 1ms running")]);
    }
}
