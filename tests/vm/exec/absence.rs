//! Programs under `exec` carry on while the scheduler is away.

use nix::sys::signal::Signal;
use scx_llzl::clock::now;
use scx_llzl::time::Span;

use super::{Shell, chrt};
use crate::harness::{Lab, Test};
use crate::support::{Scheduler, is_tagged, listed, ms, tag, within};
use crate::test;

pub fn tests() -> Vec<Test> {
    vec![
        test!(requests_are_kept_across_a_restart_and_a_sigkill).both_engines(),
        test!(a_stopped_scheduler_holds_up_only_one_request).time_limit(Span::secs(60)),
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
