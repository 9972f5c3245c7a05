//! What can happen to a tagged thread.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::thread;

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, gettid};
use scx_llzl::clock::{now, sleep_until};
use scx_llzl::cpus::CpuSet;
use scx_llzl::runtime::control::{self, RefusalKind};
use scx_llzl::sys::sched::Class;
use scx_llzl::tag::{Tag, Tid};
use scx_llzl::time::Span;

use crate::harness::{Lab, Test};
use crate::support::{
    AboveJobs, DEFAULTS, Job, Process, Scheduler, Setting, Stage, Worker, assert_no_miss,
    is_tagged, listed, ms, pin, refusal, sleep, tag, this_cpu, within,
};
use crate::test;

pub fn tests() -> Vec<Test> {
    let on_each = [
        test!(affinity_changes_under_running_and_waiting_jobs).in_short_set(),
        test!(affinity_changes_in_a_higher_class),
        test!(a_cpuset_changes_under_a_running_job),
        test!(a_thread_that_exits_in_a_job_frees_its_cpu_and_its_share),
        test!(a_stopped_job_holds_no_cpu_and_carries_on),
    ];
    let on_one_kernel = [
        test!(a_child_is_untagged).shared(DEFAULTS),
        test!(a_tag_survives_exec).shared(DEFAULTS),
        test!(exec_by_a_second_thread_leaks_no_tag).shared(DEFAULTS),
        test!(a_reused_thread_id_is_untagged).shared(DEFAULTS),
    ];
    let mut tests =
        vec![test!(tags_beyond_the_limit_are_refused).long().time_limit(Span::secs(120))];
    tests.extend(on_each.map(|test| test.everywhere().shared(DEFAULTS)));
    tests.extend(on_one_kernel.map(Test::both_engines));
    tests
}

const ANY: Tag = tag(5, 100, 100);
const BOTH_CPUS: &str = "0-1";

fn affinity_changes_under_running_and_waiting_jobs(_: &Lab) {
    let stage = Stage::default();
    let work = |start| Job::run(start, ms(70), ms(30));
    let [running, waiting] = [0, 2].map(|delay| {
        stage.thread_after("moved", ms(delay), work).on("0").tagged(tag(33, 70, 1000))
    });
    pin(0, "1");
    let start = stage.go();
    sleep_until(start + ms(8));
    // One moves to the free CPU as it waits, and then they change places as they run.
    let _above = AboveJobs::enter();
    pin(waiting.tid, "1");
    sleep_until(start + ms(16));
    pin(running.tid, "1");
    pin(waiting.tid, "0");
    let jobs @ [running, waiting] = &[running.join(), waiting.join()];
    assert_eq!([running.cpus, waiting.cpus], [BOTH_CPUS.parse().unwrap(); 2]);
    assert!(waiting.start() < start + ms(12), "{jobs:#?}");
    assert!(running.finish().max(waiting.finish()) < start + ms(45), "{jobs:#?}");
}

fn affinity_changes_in_a_higher_class(_: &Lab) {
    let stage = Stage::default();
    let _hogs = ["0", "1"].map(|cpu| stage.hog("hog").on(cpu).nice(-20));
    let work = |start| [0, 1, 2].map(|n| Job::run(start + ms(20) * n, ms(20), ms(12)));
    let moved = stage.thread_after("moved", ms(20), work).on("0").tagged(tag(15, 20, 20));
    let moved = moved.in_class(Class::Fifo(1)).on("1").in_class(Class::Ordinary);
    let _above = AboveJobs::enter();
    stage.go();
    assert_no_miss(&moved.join());
}

fn a_cpuset_changes_under_a_running_job(_: &Lab) {
    let set = |file: &str, value: &str| fs::write(format!("/sys/fs/cgroup/{file}"), value).unwrap();
    set("cgroup.subtree_control", "+cpuset");
    fs::create_dir_all("/sys/fs/cgroup/jobs").unwrap();
    set("jobs/cpuset.cpus", "0");
    set("jobs/cgroup.procs", "0");
    let stage = Stage::default();
    let work = |start| (Job::run(start, ms(200), ms(150)), this_cpu(), listed(gettid().as_raw()));
    let moved = stage.thread("moved", work).tagged(tag(160, 200, 1000));
    let _above = AboveJobs::enter();
    sleep_until(stage.go() + ms(5));
    set("jobs/cpuset.cpus", "1");
    let (job, last_cpu, listed) = moved.join();
    assert_eq!((job.cpus, last_cpu), (BOTH_CPUS.parse().unwrap(), 1));
    assert_eq!(listed.cpus, CpuSet::from_mask(0b10));
    assert_no_miss(&[job]);
    // While it names CPU 1, no later test can isolate that CPU.
    set("cgroup.procs", "0");
    assert!(within(ms(1000), || fs::remove_dir("/sys/fs/cgroup/jobs").is_ok()));
}

fn a_thread_that_exits_in_a_job_frees_its_cpu_and_its_share(_: &Lab) {
    const LARGE: Tag = tag(90, 100, 100);
    let stage = Stage::default();
    let work = |start| Job::run(start, ms(100), ms(5));
    let exiting = stage.thread("exiting", work).on("1").tagged(LARGE);
    let next = stage.thread_after("next", ms(2), work).on("1").tagged(tag(6, 100, 1000));
    let later = Stage::default().thread("later", drop).on("1");
    assert_eq!(refusal(control::tag(&[later.tid], LARGE)).kind, RefusalKind::Busy);
    stage.go();
    let [exiting, next] = [exiting, next].map(Worker::join);
    assert!(next.start() - exiting.finish() < ms(3), "{exiting:?} {next:?}");
    assert!(within(ms(20), || control::tag(&[later.tid], LARGE).is_ok()));
}

fn a_stopped_job_holds_no_cpu_and_carries_on(_: &Lab) {
    let spinner = Process::spawn(Command::new("sh").args(["-c", "while :; do :; done"]));
    pin(spinner.tid(), "1");
    control::tag(&[spinner.tid()], tag(8, 10, 10)).unwrap();
    sleep(ms(15));
    kill(Pid::from_raw(spinner.tid()), Signal::SIGSTOP).unwrap();
    let stage = Stage::default();
    let other = stage.thread("untagged", |start| Job::run(start, ms(35), ms(30))).on("1");
    stage.go();
    assert_no_miss(&[other.join()]);
    let deadline = || listed(spinner.tid()).job_deadline;
    let mut deadlines = vec![deadline()];
    kill(Pid::from_raw(spinner.tid()), Signal::SIGCONT).unwrap();
    let start = now();
    for step in 1..=15 {
        sleep_until(start + ms(3) * step);
        deadlines.push(deadline());
    }
    deadlines.dedup();
    let more = deadlines.len() - 1;
    assert!((4..=7).contains(&more), "{more} new deadlines in 45 ms after SIGCONT");
}

fn a_child_is_untagged(_: &Lab) {
    control::tag(&[gettid().as_raw()], ANY).unwrap();
    let process = Process::sleeper();
    let thread = Stage::default().thread("child", drop);
    assert!(is_tagged(gettid().as_raw()) && !is_tagged(process.tid()) && !is_tagged(thread.tid));
}

fn a_tag_survives_exec(_: &Lab) {
    let mut command = Command::new("sh");
    let mut shell =
        Process::spawn(command.args(["-c", "read _; exec sleep 60"]).stdin(Stdio::piped()));
    control::tag(&[shell.tid()], ANY).unwrap();
    shell.0.stdin.take().unwrap().write_all(b"\n").unwrap();
    assert!(within(ms(500), || listed(shell.tid()).name == "sleep"), "{:?}", listed(shell.tid()));
}

/// The thread that calls exec takes over the process's id, and its own id ends with no exit.
fn exec_by_a_second_thread_leaks_no_tag(lab: &Lab) {
    if lab.role.is_some() {
        let second = thread::spawn(|| {
            control::tag(&[gettid().as_raw()], ANY).unwrap();
            Command::new("sh").args(["-c", "echo; exec sleep 60"]).exec()
        });
        panic!("exec failed: {:?}", second.join());
    }
    let mut process = Process::spawn(lab.in_role("exec").stdout(Stdio::piped()));
    BufReader::new(process.0.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
    let names_no_dead_thread = || control::list().unwrap().iter().all(|it| it.tid == process.tid());
    assert!(within(ms(200), names_no_dead_thread), "{:?}", control::list());
    // The harness checks that nothing is left once the process has ended.
}

fn a_reused_thread_id_is_untagged(_: &Lab) {
    // Ids wrap round to 300.
    let _few_ids = Setting::change("/proc/sys/kernel/pid_max", "330");
    let thread_with = |is_wanted: &dyn Fn(Tid) -> bool| loop {
        let (stop, stopped) = mpsc::channel::<()>();
        let (sender, tid) = mpsc::channel();
        let handle = thread::spawn(move || (sender.send(gettid().as_raw()), stopped.recv()));
        let tid = tid.recv().unwrap();
        let end = move || (drop(stop), handle.join().is_ok());
        if is_wanted(tid) {
            return (tid, end);
        }
        end();
    };
    let (first, end) = thread_with(&|tid| tid >= 300);
    control::tag(&[first], ANY).unwrap();
    end();
    let (second, _end) = thread_with(&|tid| tid == first);
    assert!(!is_tagged(second));
    control::tag(&[second], tag(1, 7, 7)).unwrap();
    assert_eq!(listed(second).tag, tag(1, 7, 7));
}

fn tags_beyond_the_limit_are_refused(lab: &Lab) {
    const LIMIT: usize = 8191;
    const TINY: Tag = tag(1, 3_600_000, 3_600_000);
    let _many_ids = Setting::change("/proc/sys/kernel/pid_max", "32768");
    let (sender, tids) = mpsc::channel();
    for _ in 0..LIMIT {
        let sender = sender.clone();
        let idle = move || {
            sender.send(gettid().as_raw()).unwrap();
            sleep(Span::LONGEST);
        };
        thread::Builder::new().stack_size(16 << 10).spawn(idle).unwrap();
    }
    let tids: Vec<Tid> = tids.iter().take(LIMIT).collect();
    let scheduler = Scheduler::start(lab, &[]);
    let stage = Stage::default();
    let periodic = stage.periodic("periodic", tag(2, 10, 10), ms(0), 5);
    control::tag(&tids[2..], TINY).unwrap();
    let refused = refusal(control::tag(&tids[..2], TINY));
    assert!(refused.kind == RefusalKind::Busy && refused.message.contains("8191"), "{refused:?}");
    assert!(!is_tagged(tids[0]) && !is_tagged(tids[1]), "a refused request changed something");
    control::tag(&tids[..1], TINY).unwrap();
    control::untag(&tids[..1]).unwrap();
    control::tag(&tids[1..2], TINY).unwrap();
    stage.go();
    assert_no_miss(&periodic.join());
    scheduler.kill();
}
