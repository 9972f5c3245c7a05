//! The worked cases that tell the policies apart, through `run`.

use std::fs::File;

use scx_llzl::clock::now;
use scx_llzl::experiment::generate::Periodic;
use scx_llzl::outcome::Outcome;
use scx_llzl::policy::Reason;
use scx_llzl::run::table::DEFAULT_HEADROOM;
use scx_llzl::runtime::Engine;
use scx_llzl::tag::Tid;
use scx_llzl::time::{Instant, Span};
use scx_llzl::trace::{Event, Record};
use scx_llzl::workload::write_table;

use crate::harness::{Kernel, Lab, Test};
use crate::support::{DEFAULTS, PLAIN_LLZL, margin, ms, run_json, shared_trace_since, tolerance};
use crate::test;

pub fn tests() -> Vec<Test> {
    let on_each = [
        test!(llzl_meets_every_deadline_with_one_preemption).shared(PLAIN_LLZL),
        test!(llzl_needs_little_unused_wcet).shared(PLAIN_LLZL),
        test!(llzl_misses_in_a_collision).shared(PLAIN_LLZL),
        test!(llzl_plus_survives_a_collision).shared(DEFAULTS),
    ];
    let with_files =
        |test: Test| test.file("examples/separating.csv").file("examples/collision.csv");
    let mut tests = Vec::from(on_each.map(Test::everywhere).map(with_files));
    tests.push(with_files(
        test!(edf_and_sched_deadline_miss)
            .kernels(&[Kernel::Latest])
            .both_engines()
            .and_long()
            .everywhere(),
    ));
    tests.push(test!(llzl_plus_misses_far_less_than_edf_in_overload).and_long().both_engines());
    tests
}

fn llzl_meets_every_deadline_with_one_preemption(lab: &Lab) {
    // `b` has just the laxity to wait for all of `e`. Unless `e` ends over a margin early, even after
    // its switch and any interruptions, `b` too reaches what counts as zero.
    let headroom = margin() * 3;
    let given = headroom.to_string();
    let args = ["separating.csv", "--under", "llzl", "--jobs", "--headroom", &given];
    // The finish times are those of a machine with no other work. When the kernel has some, it gets
    // a turn, after which the CPU rightly goes to `e` and not back to `b`. Or its threads hold `e` up
    // for so long that `b` can wait no longer.
    let undisturbed = |_| {
        let start = now();
        let outcome = run_json(lab, &args).results.remove(0);
        assert_eq!((outcome.jobs, outcome.missed), (5, Some(0)), "{outcome:?}");
        let records = shared_trace_since(start);
        (!is_disturbed(&records) && time_lost_by(&records, "e") < margin() * 3 / 4)
            .then_some((outcome, records))
    };
    let (outcome, records) = (0..16).find_map(undisturbed).expect("the machine is never quiet");
    // A job gains its own headroom and that of the jobs before it on its CPU. `e` starts a margin early.
    let (early, late) = (headroom * 3 + margin(), tolerance());
    for (task, ideal) in [("a", 60), ("b", 170), ("c", 80), ("d", 200), ("e", 160)] {
        let error = finish(&outcome, task) - ms(ideal);
        assert!(-early <= error && error <= late, "{task} ends {error} from {ideal} ms");
    }
    assert_a_timer_made_e_displace_b(&records, margin());
}

fn llzl_needs_little_unused_wcet(lab: &Lab) {
    let args = ["separating.csv", "--under", "llzl,llzl,llzl", "--headroom", "2ms"];
    for outcome in run_json(lab, &args).results {
        assert_eq!((outcome.jobs, outcome.missed), (5, Some(0)), "{outcome:?}");
    }
}

/// Whether other work took a CPU between the first job's start and the last one's end.
fn is_disturbed(records: &[Record]) -> bool {
    let first = records.iter().position(|record| matches!(record.event, Event::Start { .. }));
    let last = records.iter().rposition(|record| matches!(record.event, Event::Stop { .. }));
    let during = &records[first.unwrap()..last.unwrap()];
    during.iter().any(|record| matches!(record.event, Event::Withhold { .. }))
}

fn tid_of(records: &[Record], task: &str) -> Tid {
    let named = |record: &Record| match &record.event {
        Event::Tag { tid, name, .. } if name == task => Some(*tid),
        _ => None,
    };
    records.iter().find_map(named).unwrap()
}

/// How long a job that was never preempted was off its CPU, once it had started.
fn time_lost_by(records: &[Record], task: &str) -> Span {
    let tid = Some(tid_of(records, task));
    let own = || records.iter().filter(|record| record.event.tid() == tid);
    let release = own().rfind(|record| matches!(record.event, Event::Release { .. })).unwrap();
    let job = || own().filter(|record| record.time >= release.time);
    let stops = job().filter(|record| matches!(record.event, Event::Stop { .. }));
    let starts = job().filter(|record| matches!(record.event, Event::Start { .. }));
    stops.zip(starts.skip(1)).map(|(stop, start)| start.time - stop.time).sum()
}

fn finish(outcome: &Outcome, task: &str) -> Span {
    let job = outcome.job_log.iter().flatten().find(|job| job.task == task).unwrap();
    job.finish_ns.unwrap() - Instant::ZERO
}

/// From the trace, because kernel threads add to a thread's own count of involuntary switches.
fn assert_a_timer_made_e_displace_b(records: &[Record], margin: Span) {
    let tid_of = |task| tid_of(records, task);
    let preemptions: Vec<_> =
        records.iter().filter(|record| matches!(record.event, Event::Preempt { .. })).collect();
    let [&Record { time, event: Event::Preempt { tid, victim, laxity, reason, .. } }] =
        preemptions[..]
    else {
        panic!("not one preemption: {preemptions:#?}");
    };
    assert_eq!((tid, victim, reason), (tid_of("e"), tid_of("b"), Reason::ZeroLaxity));
    assert!(Span::ZERO <= laxity && laxity <= margin, "e preempted with a laxity of {laxity}");
    let mut just_before = records.iter().filter(|r| time - margin <= r.time && r.time <= time);
    assert!(just_before.any(|record| matches!(record.event, Event::Timer { .. })));
}

fn edf_and_sched_deadline_miss(lab: &Lab) {
    let results = run_json(lab, &["separating.csv", "--under", "edf,deadline"]).results;
    assert_eq!(results.len(), 2);
    for outcome in results {
        let missed = outcome.tasks.iter().filter(|task| task.missed != Some(0));
        assert_eq!(missed.map(|task| &task.name).collect::<Vec<_>>(), ["d"], "{outcome:?}");
    }
}

fn llzl_misses_in_a_collision(lab: &Lab) {
    // A CPU that comes back from the kernel's own work goes to a waiting job, which averts the collision.
    let telling = |_| {
        let start = now();
        let outcome = run_json(lab, &["collision.csv", "--under", "llzl"]).results.remove(0);
        (outcome.missed != Some(0) || !is_disturbed(&shared_trace_since(start))).then_some(outcome)
    };
    let outcome = (0..8).find_map(telling).expect("the machine is never quiet");
    assert_eq!((outcome.jobs, outcome.missed), (5, Some(1)), "{outcome:?}");
}

fn llzl_plus_survives_a_collision(lab: &Lab) {
    let outcome = run_json(lab, &["collision.csv", "--under", "llzl-plus"]).results.remove(0);
    assert_eq!((outcome.jobs, outcome.missed), (5, Some(0)), "{outcome:?}");
}

fn llzl_plus_misses_far_less_than_edf_in_overload(lab: &Lab) {
    // The user engine's margin is over three times as wide, and its own work adds to the overload.
    let (stretch, times_later) = if lab.engine == Engine::Kernel { (1, 2) } else { (3, 3) };
    let periods = [10, 20, 50, 100].map(|period| ms(period) * stretch).to_vec();
    let sets = Periodic { cpus: 2, tasks: 8, periods, ..Periodic::baseline(1.1) };
    let mut tasks = sets.generate(1, 0).unwrap();
    // So that the load is 1.1 in work really done.
    tasks.iter_mut().for_each(|task| task.wcet += DEFAULT_HEADROOM);
    write_table(&tasks, File::create("overload.csv").unwrap()).unwrap();
    let duration = (ms(600) * stretch).to_string();
    let args =
        ["overload.csv", "--under", "llzl-plus,edf", "--admit", "all", "--duration", &duration];
    let results = run_json(lab, &args).results;
    let [plus, edf] = [0, 1].map(|index| results[index].missed.unwrap());
    let [late, edf_late] = [0, 1].map(|index| results[index].max_lateness_ns);
    println!("llzl-plus missed {plus}, by up to {late}, and edf {edf}, by up to {edf_late}");
    // Fewer still would miss if one thread were starved for the others' sake.
    assert!(plus * 2 < edf && late <= edf_late * times_later);
}
