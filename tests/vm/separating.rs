//! The worked cases that tell the policies apart, through `run`.

use std::fs::{self, File};

use scx_llzl::clock::now;
use scx_llzl::experiment::generate::Periodic;
use scx_llzl::outcome::Outcome;
use scx_llzl::policy::Reason;
use scx_llzl::run::table::DEFAULT_HEADROOM;
use scx_llzl::runtime::Engine;
use scx_llzl::tag::Tid;
use scx_llzl::time::{Instant, Span};
use scx_llzl::trace::{Event, Record};
use scx_llzl::workload::{parse, write_table};

use crate::harness::{Kernel, Lab, Test};
use crate::support::{DEFAULTS, PLAIN_LLZL, latency, ms, run_json, shared_trace_since, tolerance};
use crate::test;

pub fn tests() -> Vec<Test> {
    let on_each = [
        test!(llzl_meets_every_deadline_with_one_preemption).shared(PLAIN_LLZL),
        test!(llzl_needs_little_unused_wcet).shared(PLAIN_LLZL),
        test!(llzl_misses_in_a_collision).shared(PLAIN_LLZL),
        test!(llzl_plus_survives_a_collision).shared(DEFAULTS).in_short_set(),
    ];
    let with_files =
        |test: Test| test.file("examples/separating.csv").file("examples/collision.csv");
    let mut tests = Vec::from(on_each.map(Test::everywhere).map(with_files));
    tests.push(with_files(test!(edf_and_sched_deadline_miss).long().everywhere()));
    tests.push(test!(llzl_plus_misses_far_less_than_edf_in_overload).long().both_engines());
    tests
}

/// Untagged work is due a turn after 95 ms of jobs, and a CPU that comes back from one rightly goes to
/// a waiting job. At this scale the worked cases are settled before then.
fn shrunk(time: Span) -> Span {
    time * 2 / 5
}

/// Runs the worked case at that scale.
fn run_shrunk(lab: &Lab, case: &str, flags: &[&str]) -> Outcome {
    let mut tasks = parse(&fs::read_to_string(case).unwrap()).unwrap().tasks;
    for task in &mut tasks {
        task.release = Instant::ZERO + shrunk(task.release - Instant::ZERO);
        (task.wcet, task.deadline) = (shrunk(task.wcet), shrunk(task.deadline));
    }
    write_table(&tasks, File::create("shrunk.csv").unwrap()).unwrap();
    run_json(lab, &[&["shrunk.csv", "--under", "llzl"], flags].concat()).results.remove(0)
}

fn llzl_meets_every_deadline_with_one_preemption(lab: &Lab) {
    // `b` has just the laxity to wait for all of `e`. Unless `e` ends over a margin early, even after
    // its switch and any interruptions, `b` too reaches what counts as zero.
    // On PREEMPT_RT those include the polling, which comes out of the laxity of the job on one CPU.
    let polling = if lab.kernel == Kernel::Rt { latency() * 3 / 2 } else { Span::ZERO };
    let (headroom, start) = (latency() * 3 + polling, now());
    let flags = ["--jobs", "--headroom", &headroom.to_string()];
    let outcome = run_shrunk(lab, "separating.csv", &flags);
    assert_eq!((outcome.jobs, outcome.missed), (5, Some(0)), "{outcome:?}");
    // A job gains its own headroom and that of the jobs before it on its CPU. `e` starts a margin early.
    let (early, late) = (headroom * 3 + latency(), tolerance());
    for (task, ideal) in [("a", 60), ("b", 170), ("c", 80), ("d", 200), ("e", 160)] {
        let error = finish(&outcome, task) - shrunk(ms(ideal));
        assert!(-early <= error && error <= late, "{task} ends {error} from its time");
    }
    assert_a_timer_made_e_displace_b(&shared_trace_since(start));
}

fn llzl_needs_little_unused_wcet(lab: &Lab) {
    let args = ["separating.csv", "--under", "llzl,llzl,llzl", "--headroom", "2ms"];
    for outcome in run_json(lab, &args).results {
        assert_eq!((outcome.jobs, outcome.missed), (5, Some(0)), "{outcome:?}");
    }
}

fn tid_of(records: &[Record], task: &str) -> Tid {
    let named = |record: &Record| match &record.event {
        Event::Tag { tid, name, .. } if name == task => Some(*tid),
        _ => None,
    };
    records.iter().find_map(named).unwrap()
}

fn finish(outcome: &Outcome, task: &str) -> Span {
    let job = outcome.job_log.iter().flatten().find(|job| job.task == task).unwrap();
    job.finish_ns.unwrap() - Instant::ZERO
}

/// From the trace, because kernel threads add to a thread's own count of involuntary switches.
fn assert_a_timer_made_e_displace_b(records: &[Record]) {
    let tid_of = |task| tid_of(records, task);
    let preemptions: Vec<_> =
        records.iter().filter(|record| matches!(record.event, Event::Preempt { .. })).collect();
    let [&Record { time, event: Event::Preempt { tid, victim, laxity, reason, .. } }] =
        preemptions[..]
    else {
        panic!("not one preemption: {preemptions:#?}");
    };
    assert_eq!((tid, victim, reason), (tid_of("e"), tid_of("b"), Reason::ZeroLaxity));
    assert!(Span::ZERO <= laxity && laxity <= latency(), "e preempted with a laxity of {laxity}");
    let mut just_before = records.iter().filter(|r| time - latency() <= r.time && r.time <= time);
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
    let start = now();
    let outcome = run_shrunk(lab, "collision.csv", &[]);
    // PREEMPT_RT's timer thread may take a CPU, which then rightly goes to a job that waits.
    let records = shared_trace_since(start);
    let shorts = ["short1", "short2", "short3"].map(|task| Some(tid_of(&records, task)));
    let waiting = records.iter().skip_while(|it| {
        !(matches!(it.event, Event::Release { .. }) && shorts.contains(&it.event.tid()))
    });
    let mut waiting = waiting.take_while(|it| !matches!(it.event, Event::Preempt { .. }));
    let is_averted = waiting.any(|it| matches!(it.event, Event::Restore { .. }));
    assert!(!is_averted || lab.kernel == Kernel::Rt || lab.engine == Engine::User);
    assert_eq!((outcome.jobs, outcome.missed), (5, Some(u64::from(!is_averted))), "{outcome:?}");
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
