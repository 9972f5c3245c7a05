//! A guaranteed thread misses nothing, whatever its neighbours do.

use scx_llzl::clock::{burn, sleep_until};
use scx_llzl::experiment::generate::Periodic;
use scx_llzl::runtime::control::{self, Guarantee, RefusalKind};
use scx_llzl::sys::sched::Class;
use scx_llzl::tag::{Tag, Tid, Wishes};
use scx_llzl::time::Span;
use scx_llzl::workload::Task;

use crate::harness::{Kernel, Lab, Test};
use crate::support::{
    AboveJobs, DEFAULTS, Job, Stage, Worker, agent_log, assert_no_miss, llzl, ms, refusal, tag,
    wishing,
};
use crate::test;

pub fn tests() -> Vec<Test> {
    let on_each = [
        test!(a_busy_set_misses_nothing_beside_hogs_and_overruns),
        test!(a_demanded_guarantee_outlasts_changes_and_overload),
    ];
    let mut tests = Vec::from(on_each.map(|test| test.all_kernels().shared(DEFAULTS)));
    tests.extend([
        test!(a_demand_that_cannot_be_met_is_refused_with_advice).both_engines().shared(DEFAULTS),
        test!(misses_stop_soon_after_an_overload).shared(DEFAULTS),
        test!(a_verdict_is_logged_once).shared(DEFAULTS),
    ]);
    tests
}

/// With its whole allowance from the first job, which is the hardest case for the proof.
fn demanding() -> Wishes {
    wishing(|it| (it.guarantee, it.trusted) = (true, true))
}

fn guarantee_of(tid: Tid) -> Guarantee {
    control::get(tid).unwrap().unwrap().guarantee
}

fn guaranteed(stage: &Stage, tag: Tag, length: Span) -> Worker<Vec<Job>> {
    stage.periodic("guaranteed", tag, ms(0), length.0 / tag.period.0).wishing(tag, demanding())
}

fn a_busy_set_misses_nothing_beside_hogs_and_overruns(lab: &Lab) {
    const GREEDY: Tag = tag(2, 20, 20);
    // PREEMPT_RT's wider margin makes each job cost more, so less can be proven there.
    let load = if lab.kernel == Kernel::Rt { 0.7 } else { 0.8 };
    for seed in 0..2 {
        let stage = Stage::default();
        let _hogs = [stage.hog("hog"), stage.hog("hog"), stage.hog("greedy").tagged(GREEDY)];
        let tasks = Periodic { cpus: 2, tasks: 8, ..Periodic::baseline(load) }.generate(seed, 0);
        let start = |task: &Task| {
            let tag = Tag::new(task.wcet.max(ms(1)), task.deadline, task.period).unwrap();
            guaranteed(&stage, tag, ms(400))
        };
        let workers = Vec::from_iter(tasks.unwrap().iter().map(start));
        let listed = control::list().unwrap();
        assert!(listed.iter().all(|it| it.guarantee == Guarantee::InForce), "{listed:#?}");
        stage.go();
        workers.into_iter().for_each(|worker| assert_no_miss(&worker.join()));
    }
}

/// Threads that never sleep are tagged, retagged and untagged, up to a load that nothing can prove.
fn a_demanded_guarantee_outlasts_changes_and_overload(_: &Lab) {
    let stage = Stage::default();
    let workers =
        [tag(3, 10, 10), tag(5, 15, 20), tag(14, 50, 50)].map(|it| guaranteed(&stage, it, ms(400)));
    let rivals = [(); 3].map(|()| stage.hog("rival"));
    let tags = [tag(2, 7, 7), tag(30, 90, 90), tag(4, 4, 12), tag(9, 25, 25), tag(1, 30, 30)];
    let _above = AboveJobs::enter();
    let (start, mut unproven) = (stage.go(), 0);
    for round in 0..16 {
        sleep_until(start + ms(21) * round as i64);
        let tids = [rivals[round % 3].tid];
        if round % 7 == 6 {
            control::untag(&tids).unwrap();
        } else if let Ok(warning) = control::tag(&tids, tags[round % 5]) {
            unproven += usize::from(warning.is_some());
        }
    }
    assert!(unproven > 0, "the set was never beyond proof");
    workers.into_iter().for_each(|worker| assert_no_miss(&worker.join()));
}

fn idle_threads<const N: usize>() -> [Tid; N] {
    [(); N].map(|()| Stage::default().thread("idle", drop).tid)
}

/// No two of these fit on one CPU, however they are split, but three are feasible on two.
const TIGHT: Tag = tag(30, 45, 100);

fn a_demand_that_cannot_be_met_is_refused_with_advice(_: &Lab) {
    let [a, b, c] = idle_threads();
    assert_eq!(
        control::tag_with(&[a, b], TIGHT, &demanding()).unwrap().guarantee,
        Guarantee::InForce
    );
    let refused = refusal(control::tag_with(&[c], TIGHT, &demanding()));
    assert!(refused.kind == RefusalKind::Busy && refused.message.contains("3 CPUs"), "{refused:?}");
    assert!(control::tag(&[c], TIGHT).unwrap().is_some());
    assert_eq!(
        [a, b, c].map(guarantee_of),
        [Guarantee::InForce, Guarantee::InForce, Guarantee::None]
    );
    let shown = llzl(&["list"]).success();
    assert!(shown.contains("guarantee"), "{shown}");
}

fn a_verdict_is_logged_once(_: &Lab) {
    let earlier = agent_log().len();
    let (tight, light) = (idle_threads::<3>(), idle_threads::<4>());
    tight.iter().for_each(|&tid| drop(control::tag(&[tid], TIGHT).unwrap()));
    light.iter().for_each(|&tid| drop(control::tag(&[tid], tag(1, 500, 500)).unwrap()));
    control::untag(&tight[..1]).unwrap();
    control::status().unwrap();
    let log = &agent_log()[earlier..];
    assert_eq!(
        ["are unproven", "guaranteed again"].map(|it| log.matches(it).count()),
        [1, 1],
        "{log}"
    );
}

/// SCHED_FIFO threads take both CPUs for 30 ms from a set at load 0.8, whose backlog then takes 120 ms.
fn misses_stop_soon_after_an_overload(_: &Lab) {
    let stage = Stage::default();
    let tags = [tag(4, 10, 10), tag(8, 20, 20), tag(20, 50, 50), tag(40, 100, 100)];
    let workers = tags.map(|tag| stage.periodic("periodic", tag, ms(0), ms(700).0 / tag.period.0));
    let intrude = |cpu| stage.thread_after("intruder", ms(100), |_| burn(ms(30))).on(cpu);
    let intruders = ["0", "1"].map(|cpu| intrude(cpu).in_class(Class::Fifo(1)));
    let start = stage.go();
    let jobs = Vec::from_iter(workers.into_iter().flat_map(Worker::join));
    intruders.into_iter().for_each(Worker::join);
    let (during, after): (Vec<_>, Vec<_>) =
        jobs.into_iter().partition(|job| job.release < start + ms(400));
    assert!(during.iter().any(|job| job.finish() > job.deadline), "nothing was overloaded");
    assert_no_miss(&after);
}
