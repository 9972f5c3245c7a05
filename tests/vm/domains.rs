//! Many CPUs: domains, the choice of a CPU, and keeping jobs on some of them.

use std::collections::BTreeSet;

use libbpf_rs::query::MapInfoIter;
use scx_llzl::clock::sleep_until;
use scx_llzl::cpus::CpuSet;
use scx_llzl::runtime::control::{self, RefusalKind};
use scx_llzl::tag::Tag;
use scx_llzl::time::Instant;

use crate::harness::{Lab, Test};
use crate::support::{
    DEFAULTS, Job, Scheduler, Stage, Worker, assert_no_miss, cpu_times, listed, ms, pin, refusal,
    tag,
};
use crate::test;

pub fn tests() -> Vec<Test> {
    let on_two_sockets = [
        test!(admission_fills_a_domain_for_each_cache),
        test!(a_job_stays_in_its_domain),
        test!(a_thread_follows_its_affinity_to_another_domain),
        test!(a_job_prefers_an_idle_core_to_a_sibling),
        test!(a_job_prefers_its_previous_cpu),
    ];
    let mut tests = vec![
        test!(jobs_keep_to_the_chosen_cpus).and_long().both_engines(),
        test!(loads_with_tables_for_512_cpus).all_kernels().shared(DEFAULTS),
    ];
    tests.extend(
        on_two_sockets.map(|test| test.long().cpus("16,sockets=2,threads=2").shared(DEFAULTS)),
    );
    tests
}

const LIGHT: Tag = tag(4, 15, 15);

fn cpus(list: &str) -> CpuSet {
    list.parse().unwrap()
}

/// A job of a thread with the tag [`LIGHT`], in its period number `index`.
fn light_job(start: Instant, index: i64) -> Job {
    Job::run(start + LIGHT.period * index, LIGHT.deadline, ms(1))
}

fn admission_fills_a_domain_for_each_cache(_: &Lab) {
    const LARGE: Tag = tag(900, 1000, 1000);
    let domains = [cpus("0-7"), cpus("8-15")];
    assert_eq!(control::status().unwrap().domains, domains);
    let idle = || Stage::default().thread("idle", drop);
    let homes = [(); 16].map(|()| listed(idle().tagged(LARGE).tid).cpus);
    assert_eq!(domains.map(|domain| homes.iter().filter(|&&home| home == domain).count()), [8, 8]);
    assert_eq!(refusal(control::tag(&[idle().tid], LARGE)).kind, RefusalKind::Busy);
}

fn a_job_stays_in_its_domain(_: &Lab) {
    let stage = Stage::default();
    let jobs = |start| [0, 1].map(|index| light_job(start, index));
    let straddling = stage.thread_after("straddling", ms(2), jobs).on("7-8").tagged(LIGHT);
    let home = listed(straddling.tid).cpus;
    assert!(home == cpus("7") || home == cpus("8"), "{home}");
    // Its CPU is busy, and the one in the other domain is idle.
    let _lax = stage.hog("lax").on(&home.to_string()).tagged(tag(100, 10_000, 10_000));
    stage.go();
    let jobs = straddling.join();
    assert_no_miss(&jobs);
    assert!(jobs.iter().all(|job| job.cpus == home), "{jobs:#?}");
}

fn a_thread_follows_its_affinity_to_another_domain(_: &Lab) {
    let stage = Stage::default();
    let jobs = |start| (0..8).map(|index| light_job(start, index)).collect::<Vec<_>>();
    let moved = stage.thread_after("moved", ms(2), jobs).on("2").tagged(LIGHT);
    // Only a job could take CPU 12 from this.
    let _lax = stage.hog("lax").on("12").tagged(tag(500, 10_000, 10_000));
    sleep_until(stage.go() + LIGHT.period + ms(8));
    pin(moved.tid, "12");
    sleep_until(stage.go() + LIGHT.period * 4);
    assert_eq!(listed(moved.tid).cpus, cpus("12"));
    let jobs = moved.join();
    assert_no_miss(&jobs);
    assert!(jobs[..2].iter().all(|job| job.cpus == cpus("2")), "{jobs:#?}");
    assert!(jobs[2..].iter().all(|job| job.cpus == cpus("12")), "{jobs:#?}");
}

/// Makes `cpu` the calling thread's previous one, and lets it use the whole first domain.
fn visit(cpu: usize) {
    pin(0, &cpu.to_string());
    pin(0, "0-7");
}

fn a_job_prefers_an_idle_core_to_a_sibling(_: &Lab) {
    let stage = Stage::default();
    // All last ran on the first core, whose CPUs are 0 and 1.
    let workers = [0, 1, 2].map(|index| {
        let job = move |start| {
            visit(index % 2);
            Job::run(start + ms(20), ms(20), ms(10))
        };
        stage.thread_after("job", ms(3) * index as i64, job).on("0-7").tagged(tag(13, 20, 20))
    });
    stage.go();
    let jobs = workers.map(Worker::join);
    let cores: BTreeSet<_> =
        jobs.iter().flat_map(|job| job.cpus.iter()).map(|cpu| cpu / 2).collect();
    assert_eq!(cores.len(), 3, "{jobs:#?}");
}

fn a_job_prefers_its_previous_cpu(_: &Lab) {
    const VISITED: [usize; 3] = [5, 2, 7];
    let stage = Stage::default();
    let jobs = |start| {
        [0, 1, 2].map(|round| {
            visit(VISITED[round as usize]);
            light_job(start, round * 2 + 1).cpus | light_job(start, round * 2 + 2).cpus
        })
    };
    let worker = stage.thread("periodic", jobs).on("0-7").tagged(LIGHT);
    stage.go();
    assert_eq!(worker.join(), VISITED.map(|cpu| CpuSet::from_iter([cpu])));
}

fn jobs_keep_to_the_chosen_cpus(lab: &Lab) {
    let _scheduler = Scheduler::start(lab, &["--rt-cpus", "1"]);
    let stage = Stage::default();
    let workers = [(); 2].map(|()| stage.periodic("periodic", tag(6, 15, 15), ms(0), 5));
    let untagged = stage.hog("untagged").on("0");
    let elsewhere = Stage::default().thread("elsewhere", drop).on("0");
    refusal(control::tag(&[elsewhere.tid], LIGHT));
    let [had] = cpu_times([&untagged], stage.go(), ms(75));
    let jobs: Vec<_> = workers.into_iter().flat_map(Worker::join).collect();
    assert_no_miss(&jobs);
    assert!(jobs.iter().all(|job| job.cpus == cpus("1")), "{jobs:#?}");
    assert!(had.ratio(ms(75)) > 0.85, "untagged work had {had}");
}

/// The tables are as large on every machine, so a small one shows that the kernel accepts them.
fn loads_with_tables_for_512_cpus(_: &Lab) {
    let timers = MapInfoIter::default().find(|map| map.name == "timers");
    assert_eq!(timers.expect("a map with a timer for each CPU").max_entries, 512);
}
