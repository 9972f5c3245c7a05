//! The scheduler ends, in each way that it can, and starts again.

use std::fs;
use std::io::{Read, Write};
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, kill};
use scx_llzl::clock::{burn, now, sleep_until};
use scx_llzl::runtime::control;
use scx_llzl::tag::Tag;
use scx_llzl::time::Span;

use crate::harness::{Kernel, Lab, Test};
use crate::live::total;
use crate::support::{
    AboveJobs, DEFAULTS, Scheduler, Stage, agent, assert_no_miss, cpu_times, is_loaded, is_tagged,
    listed, ms, sleep, tag, unplug, within,
};
use crate::test;

pub fn tests() -> Vec<Test> {
    vec![
        test!(sigint_prints_a_summary_and_every_thread_runs_on).and_long().everywhere(),
        test!(after_sigkill_every_thread_runs_on)
            .kernels(&[Kernel::Latest])
            .both_engines()
            .and_long()
            .everywhere(),
        test!(a_crash_holds_up_no_thread).long().both_engines(),
        test!(an_ejection_is_explained).kernels(&[Kernel::Latest]).may_log("sysrq"),
        test!(tags_return_after_any_restart).long().both_engines().may_log("sysrq"),
        test!(cpu_hotplug_keeps_the_tags)
            .and_long()
            .both_engines()
            .may_log("unregistered from the main kernel")
            .may_log("no longer affine"),
        test!(jobs_need_no_agent).all_kernels().shared(DEFAULTS),
    ]
}

/// Has threads in every state when `end` ends the scheduler, and checks that all of them run on.
fn assert_every_thread_runs_on(end: impl FnOnce()) {
    let stage = Stage::default();
    let long = tag(400, 60_000, 60_000);
    let hogs = [
        stage.hog("running").tagged(long),
        stage.hog("running").tagged(long),
        stage.hog("waiting").tagged(long),
        stage.hog("overrunning").tagged(tag(1, 2, 60_000)),
        stage.hog("untagged"),
    ];
    let parked = stage.thread("parked", |_| std::thread::yield_now()).tagged(tag(1, 2, 60_000));
    let sleeping = stage.thread_after("sleeping", ms(150), |_| burn(ms(1))).tagged(long);
    let watcher = AboveJobs::enter();
    sleep_until(stage.go() + ms(20));
    end();
    drop(watcher);
    assert!(!is_loaded());
    let times = cpu_times(hogs.each_ref(), now(), ms(60));
    assert!(times.iter().all(|&time| time > ms(5)), "{times:?}");
    drop(hogs);
    parked.join();
    sleeping.join();
}

fn sigint_prints_a_summary_and_every_thread_runs_on(lab: &Lab) {
    let scheduler = Scheduler::start(lab, &[]);
    let stage = Stage::default();
    let periodic = stage.periodic("periodic", tag(2, 5, 5), ms(0), 20);
    stage.go();
    periodic.join();
    let before = scheduler.log().len();
    assert_every_thread_runs_on(|| {
        let summary = scheduler.stop().split_off(before);
        let count_of = |word| total(&summary, word);
        assert!(count_of("jobs") >= Some(20) && count_of("overruns") >= Some(1), "{summary}");
        assert!(count_of("missed").is_some() && count_of("preemptions").is_some(), "{summary}");
    });
}

fn after_sigkill_every_thread_runs_on(lab: &Lab) {
    let scheduler = Scheduler::start(lab, &[]);
    assert_every_thread_runs_on(|| scheduler.kill());
}

fn a_crash_holds_up_no_thread(lab: &Lab) {
    let scheduler = Scheduler::start(lab, &[]);
    let crashed = now();
    scheduler.signal(Signal::SIGABRT);
    assert!(within(ms(500), || !is_loaded()));
    let waited = now() - crashed;
    println!("the kernel's scheduler took over after {waited}");
    assert!(waited < ms(100));
}

/// Has the kernel eject the scheduler, which must say why and fail.
fn eject(mut scheduler: Scheduler) {
    fs::write("/proc/sysrq-trigger", "S").unwrap();
    assert_eq!(scheduler.wait().code(), Some(1));
    assert!(scheduler.log().contains("sysrq-S"), "the kernel's reason is missing");
}

fn an_ejection_is_explained(lab: &Lab) {
    let scheduler = Scheduler::start(lab, &[]);
    assert_every_thread_runs_on(|| eject(scheduler));
}

const KEPT: Tag = tag(3, 8, 10);

fn tags_return_after_any_restart(lab: &Lab) {
    let mut scheduler = Scheduler::start(lab, &[]);
    let script = "echo; read -r _; chrt -d -T 1000000 -D 9000000 -P 9000000 0 true";
    let mut under_exec = Command::new("scx_llzl");
    under_exec.args(["exec", "--", "sh", "-c", script]).stdin(Stdio::piped());
    let mut under_exec = under_exec.stdout(Stdio::piped()).spawn().unwrap();
    under_exec.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    let stage = Stage::default();
    let kept = stage.periodic("kept", KEPT, ms(0), 5);
    let untagged = stage.thread("untagged", drop).tagged(KEPT);
    control::untag(&[untagged.tid]).unwrap();
    for end in [|scheduler: Scheduler| drop(scheduler.stop()), Scheduler::kill, eject] {
        let brief = Stage::default();
        let ends_meanwhile = brief.thread("brief", drop).tagged(KEPT);
        end(scheduler);
        brief.go();
        ends_meanwhile.join();
        scheduler = Scheduler::start(lab, &[]);
        let tags: Vec<_> = control::list().unwrap().iter().map(|it| (it.tid, it.tag)).collect();
        assert_eq!(tags, [(kept.tid, KEPT)]);
    }
    under_exec.stdin.take().unwrap().write_all(b"\n").unwrap();
    assert!(under_exec.wait().unwrap().success(), "a request under exec failed after the restarts");
    // The tag has its effect too: against these, an untagged thread would miss.
    let _lax = stage.lax_jobs(ms(0), ms(60));
    stage.go();
    assert_no_miss(&kept.join());
}

fn cpu_hotplug_keeps_the_tags(lab: &Lab) {
    let scheduler = Scheduler::start(lab, &[]);
    let await_cpus = |cpus: &str| {
        let cpus = [cpus.parse().unwrap()];
        let reloaded = || control::status().is_ok_and(|status| status.domains == cpus);
        assert!(within(Span::secs(10), reloaded), "{:?}", control::status());
    };
    let (before, after) = (Stage::default(), Stage::default());
    let running = before.hog("running").on("1").tagged(tag(200, 60_000, 60_000));
    let periodic = after.periodic("periodic", KEPT, ms(0), 5);
    before.go();
    sleep(ms(30));
    let offline = unplug();
    await_cpus("0");
    assert_eq!(listed(running.tid).cpus, "0".parse().unwrap());
    assert!(cpu_times([&running], now(), ms(20))[0] > ms(5));
    drop(running);
    drop(offline);
    await_cpus("0-1");
    assert!(is_tagged(periodic.tid));
    let _lax = after.lax_jobs(ms(0), ms(60));
    after.go();
    assert_no_miss(&periodic.join());
    scheduler.stop();
}

/// The kernel engine decides in BPF, so stopping its process costs no deadline.
fn jobs_need_no_agent(_: &Lab) {
    let stage = Stage::default();
    let _lax = stage.lax_jobs(ms(0), ms(90));
    let periodic = stage.periodic("periodic", tag(3, 8, 20), ms(5), 4);
    kill(agent(), Signal::SIGSTOP).unwrap();
    stage.go();
    let jobs = periodic.join();
    kill(agent(), Signal::SIGCONT).unwrap();
    assert_no_miss(&jobs);
}
