//! The margin that the scheduler chooses for itself, and its watch on latency.

use scx_llzl::experiment::generate::Periodic;
use scx_llzl::runtime::Engine;
use scx_llzl::runtime::control::{self, Guarantee};
use scx_llzl::tag::Tag;
use scx_llzl::time::Span;
use scx_llzl::workload::Task;

use crate::harness::{Kernel, Lab, Test};
use crate::support::{
    DEFAULTS, Scheduler, Stage, agent_log, assert_no_miss, latency, margin, ms, refusal, tag,
    wishing, within,
};
use crate::test;

const LAPSES: &str = "taken longer than the margin";

pub fn tests() -> Vec<Test> {
    vec![
        test!(a_measured_margin_keeps_its_guarantees).everywhere().shared(DEFAULTS).in_short_set(),
        test!(a_quick_machine_keeps_a_short_cycle).kernels(&[Kernel::Latest]).cpus("1").long(),
        test!(latency_beyond_the_margin_is_told_of),
    ]
}

fn a_measured_margin_keeps_its_guarantees(lab: &Lab) {
    println!("the margin is {}", margin());
    assert!(agent_log().contains(&format!("so the margin is {};", margin())));
    assert!(!agent_log().contains("cannot be measured") && margin() <= latency());

    let stage = Stage::default();
    let _hogs = [stage.hog("hog"), stage.hog("hog")];
    let demanding = wishing(|it| (it.guarantee, it.trusted) = (true, true));
    let stretch = if lab.engine == Engine::Kernel { 1 } else { 3 };
    let tasks = Periodic { cpus: 2, tasks: 8, ..Periodic::baseline(0.7) }.generate(0, 0).unwrap();
    let start = |task: &Task| {
        let (wcet, period) = (task.wcet.max(ms(1)) * stretch, task.deadline * stretch);
        let tag = Tag { wcet, deadline: period, period };
        let jobs = (ms(400) * stretch).0 / period.0;
        stage.periodic("guaranteed", tag, ms(0), jobs).wishing(tag, demanding)
    };
    let workers = Vec::from_iter(tasks.iter().map(start));
    let listed = control::list().unwrap();
    assert!(listed.iter().all(|it| it.guarantee == Guarantee::InForce), "{listed:#?}");
    stage.go();
    workers.into_iter().for_each(|worker| assert_no_miss(&worker.join()));
}

/// With one vCPU the lab is several times as quick. No guarantee would leave this laxity to 300 µs.
fn a_quick_machine_keeps_a_short_cycle(lab: &Lab) {
    let _scheduler = Scheduler::start(lab, &[]);
    let cycle = Span::micros(500);
    let (stage, demanding) = (Stage::default(), wishing(|it| it.guarantee = true));
    let bus = Tag { wcet: Span::micros(220), deadline: cycle, period: cycle };
    let _hog = stage.hog("hog");
    let worker = stage.periodic("bus", bus, ms(0), 400);
    let too_tight = Tag { wcet: cycle - margin(), ..bus };
    refusal(control::tag_with(&[worker.tid], too_tight, &demanding));
    let worker = worker.wishing(bus, demanding);
    stage.go();
    assert_no_miss(&worker.join());
}

fn latency_beyond_the_margin_is_told_of(lab: &Lab) {
    let scheduler = Scheduler::start(lab, &["--margin", "5us"]);
    assert_eq!(margin(), Span::micros(5));
    assert!(!scheduler.log().contains("so the margin is") && !scheduler.log().contains(LAPSES));
    let stage = Stage::default();
    let _hogs = [stage.hog("hog"), stage.hog("hog")];
    let worker = stage.periodic("periodic", tag(2, 10, 10), ms(0), 10);
    stage.go();
    worker.join();
    assert!(within(Span::secs(2), || scheduler.log().contains(LAPSES)), "{}", scheduler.log());
    assert!(scheduler.log().contains("start again with --margin"));
}
