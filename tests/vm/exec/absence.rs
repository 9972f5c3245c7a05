//! Programs under `exec` carry on while the scheduler is away.

use std::path::Path;
use std::process::Command;

use nix::sys::signal::Signal;
use scx_llzl::clock::{now, sleep_until};
use scx_llzl::runtime::thread::Thread;
use scx_llzl::sys::sched::{Class, THIS_THREAD, set_class};
use scx_llzl::sys::sched_attr::SchedAttr;
use scx_llzl::tag::{Tag, Tid};
use scx_llzl::time::Span;

use super::{Shell, chrt};
use crate::harness::{Kernel, Lab, Test};
use crate::support::{
    Process, Scheduler, Setting, Stage, assert_paced, is_tagged, listed, ms, pace_while, sh, tag,
    within,
};
use crate::test;

pub fn tests() -> Vec<Test> {
    vec![
        test!(requests_are_kept_across_a_restart_and_a_sigkill).long().both_engines(),
        test!(a_paced_loop_has_the_real_sched_deadline_meanwhile)
            .kernels(&[Kernel::Latest])
            .and_long()
            .everywhere()
            .time_limit(Span::secs(60)),
        test!(only_what_root_chose_becomes_a_real_reservation).kernels(&[Kernel::Latest]),
        test!(a_kernel_that_would_panic_is_given_no_cause).long().only_on_host(),
        test!(threads_that_fill_the_bandwidth_make_way_for_a_load)
            .kernels(&[Kernel::Latest])
            .long(),
        test!(a_stopped_scheduler_holds_up_only_one_request).long().time_limit(Span::secs(60)),
    ]
}

fn requests_are_kept_across_a_restart_and_a_sigkill(lab: &Lab) {
    let mut scheduler = Scheduler::start(lab, &[]);
    let mut shell = Shell::start();
    for end in [|scheduler: Scheduler| drop(scheduler.stop()), Scheduler::kill] {
        let [stays, leaves, joins] = [(); 3].map(|()| shell.sleeper());
        let ask = |runtime, tid| format!("{} -p 0 {tid}", chrt(runtime, 100, 100));
        shell.succeed(&format!("{} && {}", ask(1, stays), ask(2, leaves)));
        end(scheduler);

        shell.succeed(&format!("{} && chrt -o -p 0 {leaves}", ask(3, joins)));
        shell.fail(&ask(200, joins), &["EINVAL"]);
        shell.assert_shows(stays, &["SCHED_DEADLINE", " 1000000/"]);
        shell.assert_shows(joins, &["SCHED_DEADLINE", " 3000000/"]);
        shell.assert_shows(leaves, &["SCHED_OTHER"]);

        scheduler = Scheduler::start(lab, &[]);
        assert!(within(ms(1000), || is_tagged(joins) && !is_tagged(leaves)));
        assert_eq!([listed(stays).tag, listed(joins).tag], [tag(1, 100, 100), tag(3, 100, 100)]);
    }
}

fn has_real_sched_deadline(tid: Tid) -> bool {
    Thread::open(tid).unwrap().policy == libc::SCHED_DEADLINE
}

fn a_paced_loop_has_the_real_sched_deadline_meanwhile(lab: &Lab) {
    const PACED: Tag = tag(2, 10, 10);
    if lab.role.is_some() {
        set_class(THIS_THREAD, Class::Deadline(PACED)).unwrap();
        let cycles = pace_while(|| !Path::new("done").exists());
        return assert_paced(&cycles, PACED.period, 3.0);
    }
    let mut scheduler = Scheduler::start(lab, &[]);
    let role = lab.in_role("paced");
    let mut command = Command::new("scx_llzl");
    let mut paced =
        Process::spawn(command.args(["exec", "--"]).arg(role.get_program()).args(role.get_args()));
    let mut shell = Shell::start();
    let pinned = shell.sleeper();
    shell.succeed(&format!("taskset -p 1 {pinned} && {} -p 0 {pinned}", chrt(1, 100, 100)));
    assert!(within(ms(500), || is_tagged(paced.tid())));
    let hogs_run = || {
        let stage = Stage::default();
        let _hogs = [(); 2].map(|()| stage.hog("hog"));
        sleep_until(stage.go() + ms(100));
    };
    hogs_run();
    scheduler.kill();
    hogs_run();
    assert!(has_real_sched_deadline(paced.tid()) && !has_real_sched_deadline(pinned));
    assert!(shell.succeed("true").contains("cannot have SCHED_DEADLINE: it is pinned"));

    scheduler = Scheduler::start(lab, &[]);
    assert!(within(ms(500), || !has_real_sched_deadline(paced.tid())));
    hogs_run();
    assert!(listed(paced.tid()).jobs >= 10);
    scheduler.stop();
    hogs_run();
    assert!(has_real_sched_deadline(paced.tid()));
    std::fs::write("done", "").unwrap();
    assert!(paced.0.wait().unwrap().success());
}

fn only_what_root_chose_becomes_a_real_reservation(lab: &Lab) {
    const MEMBER: &str = "setpriv --reuid 1000 --regid 77 --clear-groups";
    let scheduler = Scheduler::start(lab, &["--group", "77"]);
    let mut shell = Shell::start();
    let ask = |runtime, tid| format!("{} -p 0 {tid}", chrt(runtime, 100, 100));
    let [kept, by_member, by_root, new] = [(); 4].map(|()| {
        let tid = shell.succeed(&format!("{MEMBER} sleep 1000 & echo $!")).trim().parse().unwrap();
        assert!(within(ms(1000), || Thread::open(tid).unwrap().name == "sleep"));
        tid
    });
    [kept, by_member, by_root].into_iter().for_each(|tid| drop(shell.succeed(&ask(1, tid))));
    let retag = "scx_llzl tag --wcet 20ms --deadline 100ms";
    sh(&format!("{MEMBER} {retag} {by_member} && {retag} {by_root}")).success();
    scheduler.stop();
    let real_runtime = |tid| {
        has_real_sched_deadline(tid).then(|| Span(SchedAttr::of(tid).unwrap().runtime as i64))
    };
    shell.succeed(&format!("{MEMBER} {}", ask(5, new)));
    let (enlarged, printed) = shell.enter(&format!("{MEMBER} {}", ask(50, kept)));
    let runtimes = [kept, by_member, by_root, new].map(real_runtime);
    assert_eq!(runtimes, [Some(ms(1)), None, Some(ms(20)), None]);
    assert!(!enlarged && printed.contains("EPERM"), "{printed}");

    shell.succeed(&ask(2, kept));
    assert_eq!(real_runtime(kept), Some(ms(2)));
    shell.succeed(&format!("{MEMBER} chrt -o -p 0 {kept} && chrt -o -p 0 {by_root}"));
    assert_eq!(real_runtime(kept), None);
}

fn a_kernel_that_would_panic_is_given_no_cause(lab: &Lab) {
    let scheduler = Scheduler::start(lab, &[]);
    let mut shell = Shell::start();
    let tid = shell.succeed("sh -c 'while :; do :; done' & echo $!").trim().parse().unwrap();
    shell.succeed(&format!("{} -p 0 {tid}", chrt(2, 10, 10)));
    let _panics = Setting::change("/proc/sys/kernel/panic_on_warn", "1");
    scheduler.stop();
    assert!(shell.succeed("true").contains("kernel.panic_on_warn is set"));
    assert!(!has_real_sched_deadline(tid));
}

fn threads_that_fill_the_bandwidth_make_way_for_a_load(lab: &Lab) {
    let scheduler = Scheduler::start(lab, &[]);
    let mut shell = Shell::start();
    let tids = [(); 2].map(|()| shell.sleeper());
    tids.iter().for_each(|tid| drop(shell.succeed(&format!("{} -p 0 {tid}", chrt(92, 100, 100)))));
    scheduler.stop();
    assert!(within(ms(500), || tids.into_iter().all(has_real_sched_deadline)));
    let _scheduler = Scheduler::start(lab, &[]);
    assert!(tids.into_iter().all(|tid| is_tagged(tid) && !has_real_sched_deadline(tid)));
}

fn a_stopped_scheduler_holds_up_only_one_request(lab: &Lab) {
    let scheduler = Scheduler::start(lab, &[]);
    let mut shell = Shell::start();
    let tid = shell.sleeper();
    scheduler.signal(Signal::SIGSTOP);
    let warned = shell.succeed(&format!("{} -p 0 {tid}", chrt(1, 100, 100)));
    assert!(warned.contains("not answering"), "{warned}");
    let start = now();
    shell.succeed(&format!("{} -p 0 {tid}", chrt(2, 100, 100)));
    shell.assert_shows(tid, &[" 2000000/"]);
    assert!(now() - start < ms(1000));
    scheduler.signal(Signal::SIGCONT);
    assert!(within(ms(1000), || is_tagged(tid) && listed(tid).tag == tag(2, 100, 100)));
}
