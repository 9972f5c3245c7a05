//! `tag --adopt`, `untag` and `list`.

use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::unistd::gettid;
use scx_llzl::clock::burn;
use scx_llzl::runtime::control;
use scx_llzl::runtime::thread::{self, Thread};
use scx_llzl::sys::sched::{Class, THIS_THREAD, set_class};
use serde_json::{Value, json};

use super::*;
use crate::harness::{Lab, Test};
use crate::support::{
    DEFAULTS, Job, Process, Stage, Worker, agent, assert_no_miss, example, is_tagged, listed, llzl,
    refusal, sleep, this_cpu,
};
use crate::test;

const PAGE: &str = include_str!("../../../docs/adopting.md");

pub fn tests() -> Vec<Test> {
    let tests = [
        test!(a_fifo_thread_runs_as_jobs_until_it_is_untagged)
            .both_engines()
            .and_long()
            .everywhere(),
        test!(a_class_that_is_taken_later_is_adopted_too).everywhere(),
        test!(a_thread_that_leaves_is_shown_so).and_long().everywhere(),
        test!(a_class_that_was_given_up_does_not_come_back).and_long().everywhere(),
        test!(a_refusal_leaves_the_class_alone).and_long().both_engines(),
        test!(the_class_follows_a_thread_through_exec).and_long().everywhere(),
        test!(an_adopted_job_moves_off_a_cpu_that_fifo_takes).long().everywhere(),
    ];
    tests.map(|test| test.shared(DEFAULTS)).into()
}

fn a_fifo_thread_runs_as_jobs_until_it_is_untagged(_: &Lab) {
    let stage = Stage::default();
    let _hogs = [stage.hog("hog"), stage.hog("hog")];
    let jobs = |start| {
        let jobs = Vec::from_iter((0..10).map(|job| Job::run(start + ms(10) * job, ms(10), ms(1))));
        let (tid, own) = (gettid().as_raw(), policy_of(THIS_THREAD));
        let counted = listed(tid).jobs;
        sh(&example(PAGE, "scx_llzl untag").replace("4711", &tid.to_string())).success();
        (jobs, counted, [own, policy_of(THIS_THREAD)], Thread::open(tid).unwrap().nice)
    };
    let servo = stage.thread("servo", jobs);
    sh(&format!("renice -n 5 -p {0} && chrt --fifo -p 30 {0}", servo.tid)).success();
    sh(&example(PAGE, "scx_llzl tag --adopt").replace("4711", &servo.tid.to_string())).success();
    let shown = sh(&example(PAGE, "scx_llzl list")).success();
    assert!(shown.contains("adopted from SCHED_FIFO 30"), "{shown}");
    let slack = std::fs::read_to_string(format!("/proc/{}/timerslack_ns", servo.tid));
    assert_eq!(slack.unwrap(), "1\n");
    stage.go();
    let (jobs, counted, policies, nice) = servo.join();
    assert_no_miss(&jobs);
    assert!(counted >= 10, "{counted} jobs");
    assert_eq!((policies, nice), ([ADOPTED, fifo(30)], 5));
}

fn a_class_that_is_taken_later_is_adopted_too(_: &Lab) {
    let other = Process::sleeper();
    for tid in [gettid().as_raw(), other.tid()] {
        adopt(tid, tag(20, 100, 100));
        assert_eq!((policy_of(tid), adopted_from(tid)), (ORDINARY, None));
    }
    for priority in [40, 10] {
        set_class(THIS_THREAD, Class::Fifo(priority)).unwrap();
        assert_becomes(THIS_THREAD, ADOPTED);
    }
    as_rtkit_does(other.tid());
    assert_becomes(other.tid(), ADOPTED_FROM_RTKIT);
    // A new tag keeps what the thread is owed.
    control::tag(&[other.tid()], ANY).unwrap();
    assert_eq!(adopted_from(other.tid()).unwrap(), "SCHED_RR 20");
    control::untag(&[gettid().as_raw(), other.tid()]).unwrap();
    assert_eq!([policy_of(THIS_THREAD), policy_of(other.tid())], [fifo(10), FROM_RTKIT]);
}

fn a_thread_that_leaves_is_shown_so(_: &Lab) {
    let [plain, willing] = [Process::sleeper(), Process::sleeper()];
    control::tag(&[plain.tid()], ANY).unwrap();
    adopt(willing.tid(), ANY);
    as_rtkit_does(plain.tid());
    set_class(willing.tid(), Class::Deadline(ANY)).unwrap();
    sleep(ms(20));
    let shown = llzl(&["list"]).success();
    assert!(
        shown.contains("left for SCHED_RR 20") && shown.contains("for SCHED_DEADLINE"),
        "{shown}"
    );
    let listing: Value = serde_json::from_str(&llzl(&["list", "--json"]).success()).unwrap();
    let row =
        listing["tasks"].as_array().unwrap().iter().find(|it| it["tid"] == plain.tid()).unwrap();
    assert_eq!(row["higher_class"], json!({"policy": "rr", "priority": 20, "reset_on_fork": true}));
    assert_eq!(row["guarantee"], "none");

    set_class(plain.tid(), Class::Ordinary).unwrap();
    control::untag(&[willing.tid()]).unwrap();
    assert_eq!(policy_of(willing.tid()).0, libc::SCHED_DEADLINE);
    assert!(!llzl(&["list"]).success().contains("SCHED_"));
}

fn a_class_that_was_given_up_does_not_come_back(_: &Lab) {
    let process = Process::sleeper();
    set_class(process.tid(), Class::Fifo(50)).unwrap();
    adopt(process.tid(), ANY);
    sh(&format!("chrt --other -p 0 {}", process.tid())).success();
    assert_eq!(adopted_from(process.tid()), None);
    control::untag(&[process.tid()]).unwrap();
    assert_eq!(policy_of(process.tid()), ORDINARY);
}

fn a_refusal_leaves_the_class_alone(_: &Lab) {
    let processes = [(); 3].map(|()| Process::sleeper());
    let tids = processes.each_ref().map(Process::tid);
    tids.iter().for_each(|&tid| set_class(tid, Class::Fifo(50)).unwrap());
    let adopting = wishing(|wishes| wishes.adopt = true);
    let assert_refused = |answer, words: &str| {
        let message = refusal(answer).message;
        assert!(message.contains(words), "{message}");
    };
    assert_refused(control::tag_with(&tids, ANY, &wishing(|_| ())), "tag --adopt");
    assert_refused(control::tag_with(&tids, tag(9, 10, 10), &adopting), "CPU");
    set_class(tids[2], Class::Deadline(ANY)).unwrap();
    assert_refused(control::tag_with(&tids, ANY, &adopting), "scx_llzl exec");
    assert!(tids[..2].iter().all(|&tid| policy_of(tid) == fifo(50) && !is_tagged(tid)));

    let guardian = thread::all().find(|thread| thread.name == "llzl-guardian").unwrap();
    for own in thread::of_process(agent().as_raw()).into_iter().chain([guardian.tid]) {
        assert_refused(control::tag_with(&[own], ANY, &adopting), "the scheduler's own");
    }
}

/// A thread that execs takes over its leader's id, and must not get the leader's class with it.
fn the_class_follows_a_thread_through_exec(lab: &Lab) {
    let enter = |priority| {
        set_class(THIS_THREAD, Class::Fifo(priority)).unwrap();
        adopt(gettid().as_raw(), tag(20, 100, 100));
    };
    if lab.role.is_some() {
        enter(60);
        let exec = move || (enter(10), Command::new("sleep").arg("60").exec());
        panic!("{:?}", std::thread::spawn(exec).join());
    }
    let process = Process::spawn(&mut lab.in_role("program"));
    assert!(within(ms(2000), || Thread::open(process.tid()).unwrap().name == "sleep"));
    sleep(ms(30));
    control::untag(&[process.tid()]).unwrap();
    assert_eq!(policy_of(process.tid()), fifo(10));
}

/// The user engine moves such a job by changing its attributes, which must not cost it its class.
fn an_adopted_job_moves_off_a_cpu_that_fifo_takes(_: &Lab) {
    let stage = Stage::default();
    let work = |start| {
        let job = Job::run(start, ms(45), ms(15));
        control::untag(&[gettid().as_raw()]).unwrap();
        assert_eq!(policy_of(THIS_THREAD), fifo(10));
        job
    };
    let jobs = [(); 2].map(|()| stage.thread("job", work).in_class(Class::Fifo(10)));
    jobs.iter().for_each(|job| adopt(job.tid, tag(17, 45, 1000)));
    let intrude = |_| (this_cpu(), burn(ms(50))).0;
    let intruder = stage.thread_after("intruder", ms(5), intrude).in_class(Class::Fifo(50));
    stage.go();
    let (jobs, taken) = (jobs.map(Worker::join), intruder.join());
    assert_no_miss(&jobs);
    assert!(jobs.iter().any(|job| job.cpus.contains(taken) && job.cpus.len() == 2), "{jobs:#?}");
}
