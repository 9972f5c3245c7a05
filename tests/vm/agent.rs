//! The scheduler's own process: what it costs, and what the user engine needs of it.

use nix::sys::signal::Signal;
use procfs::process::{Process, Task};
use scx_llzl::clock::now;
use scx_llzl::runtime::Engine;
use scx_llzl::time::Span;

use crate::harness::{Kernel, Lab, Test};
use crate::support::{
    DEFAULTS, Scheduler, Stage, agent, assert_no_miss, cpu_times, is_loaded, ms, pin, sleep, tag,
    within,
};
use crate::test;

pub fn tests() -> Vec<Test> {
    let user_engine = |test: Test| test.engines(&[Engine::User]);
    vec![
        test!(sleeps_through_jobs_in_little_memory).all_kernels().shared(DEFAULTS),
        user_engine(test!(decides_on_busy_cpus_with_no_page_fault))
            .all_kernels()
            .shared(DEFAULTS)
            .in_short_set(),
        user_engine(test!(sleeps_through_the_end_of_a_lone_job)).shared(DEFAULTS).in_short_set(),
        user_engine(test!(leaves_its_own_cpu_to_a_job))
            .kernels(&[Kernel::Latest])
            .cpus("4")
            .only_on_host()
            .shared(DEFAULTS)
            .long(),
        user_engine(test!(the_kernel_takes_over_from_a_stopped_agent))
            .and_long()
            .kernels(&[Kernel::V6_12, Kernel::Latest])
            .may_log("runnable task stall")
            .may_log("failed to run for")
            .may_log("watchdog failed to check in")
            .in_short_set(),
    ]
}

fn threads() -> impl Iterator<Item = Task> {
    Process::new(agent().as_raw()).unwrap().tasks().unwrap().flatten()
}

fn decider() -> Task {
    threads().find(|thread| thread.stat().unwrap().comm == "llzl-decide").unwrap()
}

fn sleeps(thread: &Task) -> u64 {
    thread.status().unwrap().voluntary_ctxt_switches.unwrap()
}

fn sleeps_through_jobs_in_little_memory(_: &Lab) {
    let stage = Stage::default();
    let workers = [(); 3].map(|()| stage.periodic("periodic", tag(2, 5, 5), ms(0), 40));
    let agent: Vec<_> = threads().collect();
    let before: u64 = agent.iter().map(sleeps).sum();
    stage.go();
    workers.into_iter().for_each(|worker| assert_no_miss(&worker.join()));
    let wakes = agent.iter().map(sleeps).sum::<u64>() - before;
    let peak = agent[0].status().unwrap().vmhwm.unwrap();
    println!("the agent woke {wakes} times in 120 jobs, and has had {peak} kB resident at most");
    assert!(wakes <= 12 && peak * 1024 < 32_000_000);
}

/// Kernel threads wake it too, now and then.
fn sleeps_through_the_end_of_a_lone_job(_: &Lab) {
    let (stage, decider) = (Stage::default(), decider());
    let worker = stage.periodic("periodic", tag(2, 4, 4), ms(0), 100);
    let before = sleeps(&decider);
    stage.go();
    worker.join();
    let wakes = sleeps(&decider) - before;
    println!("the deciding thread woke {wakes} times in 100 jobs");
    assert!((100..200).contains(&wakes));
}

/// Of four busy vCPUs one is so slow that a round of the decider's outlasts the timers that call it.
fn leaves_its_own_cpu_to_a_job(_: &Lab) {
    for cpu in ["0", "1", "2", "3"] {
        let stage = Stage::default();
        let _hogs = ["0", "1", "2", "3"].map(|cpu| stage.hog("hog").on(cpu));
        pin(decider().tid, cpu);
        let worker = stage.periodic("periodic", tag(2, 5, 5), ms(5), 20).on(cpu);
        stage.go();
        assert_no_miss(&worker.join());
    }
}

fn decides_on_busy_cpus_with_no_page_fault(_: &Lab) {
    let decider = decider();
    let faults = || decider.stat().map(|stat| stat.minflt + stat.majflt).unwrap();
    let run_time = || decider.schedstat().unwrap().sum_exec_runtime;
    let before = (faults(), run_time());
    let stage = Stage::default();
    let _lax = stage.lax_jobs(ms(0), ms(130));
    let workers = [20, 30, 40]
        .map(|period| stage.periodic("periodic", tag(4, period, period), ms(3), 120 / period));
    stage.go();
    workers.into_iter().for_each(|worker| assert_no_miss(&worker.join()));
    assert!(run_time() > before.1, "the thread decided nothing");
    assert_eq!(faults(), before.0, "page faults");
}

fn the_kernel_takes_over_from_a_stopped_agent(lab: &Lab) {
    let mut scheduler = Scheduler::start(lab, &[]);
    let stage = Stage::default();
    let job = stage.hog_after("job", ms(20)).tagged(tag(5, 10, 10));
    stage.go();
    scheduler.signal(Signal::SIGSTOP);
    sleep(ms(50));
    assert!(within(Span::secs(10), || !is_loaded()), "the scheduler stays loaded");
    assert!(cpu_times([&job], now(), ms(20))[0] > ms(10));
    drop(job);
    scheduler.signal(Signal::SIGCONT);
    assert_eq!(scheduler.wait().code(), Some(1));
    assert!(scheduler.log().contains("stall"), "the kernel's reason is missing");
}
