//! However the scheduler ends, an adopted thread gets its class back.

use std::fs;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use scx_llzl::runtime::control;
use scx_llzl::runtime::thread::{self, Thread};
use scx_llzl::sys::sched::{Class, set_class};
use scx_llzl::sys::sched_attr::SchedAttr;
use scx_llzl::time::Span;

use super::*;
use crate::harness::{Kernel, Lab, Test};
use crate::support::{Process, Scheduler, Stage, llzl, sleep, unplug};
use crate::test;

const RECEIPTS: &str = "/run/scx_llzl/adopted";

pub fn tests() -> Vec<Test> {
    vec![
        test!(after_sigkill_the_guardian_gives_classes_back).and_long().everywhere(),
        test!(after_the_whole_unit_is_killed_a_stop_or_a_start_gives_them_back).long(),
        test!(hotplug_keeps_a_thread_adopted_and_an_ejection_gives_it_back)
            .kernels(&[Kernel::Latest])
            .both_engines()
            .may_log("sysrq")
            .may_log("unregistered from the main kernel")
            .may_log("no longer affine")
            .long(),
        test!(a_later_thread_with_the_same_id_gets_nothing),
    ]
}

fn guardian() -> Option<Pid> {
    let is_it = |thread: &Thread| thread.name == "llzl-guardian" && !thread.is_exiting();
    thread::all().find(is_it).map(|thread| Pid::from_raw(thread.tid))
}

fn kill_guardian() {
    assert!(within(ms(2000), || guardian().is_some()));
    let first = guardian();
    kill(first.unwrap(), Signal::SIGKILL).unwrap();
    assert!(within(ms(1000), || guardian() != first));
}

fn adopted_process() -> Process {
    let process = Process::sleeper();
    as_rtkit_does(process.tid());
    adopt(process.tid(), ANY);
    assert_eq!(policy_of(process.tid()), ADOPTED_FROM_RTKIT);
    process
}

fn after_sigkill_the_guardian_gives_classes_back(lab: &Lab) {
    let scheduler = Scheduler::start(lab, &[]);
    let [kept, given_up] = [adopted_process(), adopted_process()];
    kill_guardian();
    assert!(within(ms(2000), || guardian().is_some()), "no guardian took its place");
    let stage = Stage::default();
    let _hogs = [stage.hog("hog"), stage.hog("hog")];
    stage.go();
    sleep(ms(30));
    set_class(given_up.tid(), Class::Ordinary).unwrap();
    scheduler.kill();
    assert_becomes(kept.tid(), FROM_RTKIT);
    assert!(within(ms(1000), || guardian().is_none()));
    assert_eq!(policy_of(given_up.tid()), ORDINARY);
    assert_eq!(fs::read_dir(RECEIPTS).unwrap().count(), 0);
}

fn after_the_whole_unit_is_killed_a_stop_or_a_start_gives_them_back(lab: &Lab) {
    let kill_both = |scheduler: Scheduler| {
        scheduler.signal(Signal::SIGSTOP);
        kill_guardian();
        scheduler.kill();
    };
    let scheduler = Scheduler::start(lab, &[]);
    let process = adopted_process();
    let refused = llzl(&["restore"]);
    assert!(refused.code == Some(1) && refused.stderr.contains("running"), "{refused:?}");
    kill_both(scheduler);
    assert_eq!(policy_of(process.tid()), ADOPTED_FROM_RTKIT);
    let unit = include_str!("../../../dist/scx_llzl.service");
    sh(unit.lines().find_map(|line| line.strip_prefix("ExecStopPost=")).unwrap()).success();
    assert_eq!(policy_of(process.tid()), FROM_RTKIT);

    // The tag returns with each start, whether or not the thread had its class meanwhile.
    let scheduler = Scheduler::start(lab, &[]);
    assert_eq!(adopted_from(process.tid()).unwrap(), "SCHED_RR 20");
    kill_both(scheduler);
    let scheduler = Scheduler::start(lab, &[]);
    assert_eq!(adopted_from(process.tid()).unwrap(), "SCHED_RR 20");
    scheduler.stop();
    assert_eq!((policy_of(process.tid()), guardian()), (FROM_RTKIT, None));
}

fn hotplug_keeps_a_thread_adopted_and_an_ejection_gives_it_back(lab: &Lab) {
    let mut scheduler = Scheduler::start(lab, &[]);
    let process = adopted_process();
    let offline = unplug();
    let has_followed = || control::status().is_ok_and(|status| status.domains[0].len() == 1);
    assert!(within(Span::secs(10), has_followed));
    assert_eq!(adopted_from(process.tid()).unwrap(), "SCHED_RR 20");
    fs::write("/proc/sysrq-trigger", "S").unwrap();
    assert_eq!(scheduler.wait().code(), Some(1));
    assert_eq!(policy_of(process.tid()), FROM_RTKIT);
    drop(offline);
}

/// Each thread has the id and the policy of one that was adopted. One has its start time too.
fn a_later_thread_with_the_same_id_gets_nothing(_: &Lab) {
    let [same, later] = [Process::sleeper(), Process::sleeper()];
    fs::create_dir_all(format!("{RECEIPTS}/1")).unwrap();
    for (tid, ticks_later) in [(same.tid(), 0), (later.tid(), 1)] {
        SchedAttr { policy: ADOPTED.0, ..Default::default() }.apply_to(tid).unwrap();
        let start = Thread::open(tid).unwrap().start_time - ticks_later;
        let receipt = include_str!("../../fixtures/adopted/version-1").replace(
            r#""tid":7,"start_time":500"#,
            &format!(r#""tid":{tid},"start_time":{start}"#),
        );
        fs::write(format!("{RECEIPTS}/1/{tid}"), receipt).unwrap();
    }
    fs::write(format!("{RECEIPTS}/1/99"), r#"{"version":1,"tid""#).unwrap();
    assert!(sh("setpriv --reuid 1000 scx_llzl restore").stderr.contains("needs root"));
    assert!(llzl(&["restore"]).success().contains("back: 1"));
    assert_eq!([policy_of(same.tid()), policy_of(later.tid())], [FROM_RTKIT, ADOPTED]);
}
