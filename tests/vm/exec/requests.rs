//! What the scheduling system calls do under `exec`.

use std::process::Command;

use nix::errno::Errno;
use nix::unistd::gettid;
use scx_llzl::runtime::control;
use scx_llzl::runtime::thread::Thread;
use scx_llzl::sys::sched_attr::{SchedAttr, policy_of};

use super::{Shell, chrt};
use crate::harness::{Kernel, Lab, Test};
use crate::support::{DEFAULTS, Ran, is_tagged, listed, ms, tag, within};
use crate::test;

const ASK: &str = "tests/fixtures/ask_deadline.c";

pub fn tests() -> Vec<Test> {
    let tests = [
        test!(a_request_becomes_a_tag_that_chrt_shows).in_short_set().everywhere(),
        test!(a_broken_rule_is_einval_and_is_logged),
        test!(a_full_cpu_is_ebusy_until_its_holder_exits).both_engines(),
        test!(a_deadline_thread_may_pin_itself).everywhere(),
        test!(a_child_is_ordinary).both_engines(),
        test!(another_policy_frees_the_tag_only_if_the_kernel_takes_it),
        test!(a_fifo_thread_leaves_its_class_unless_it_is_refused).all_kernels(),
        test!(a_caller_that_gave_up_privilege_gets_eperm),
        test!(a_thread_asks_by_its_own_id_as_rt_app_does).all_kernels(),
        test!(a_static_program_is_served).static_program(ASK, 64).all_kernels(),
        // The lab's 6.12 has neither namespaces nor 32-bit programs.
        test!(a_32_bit_program_is_served).static_program(ASK, 32).kernels(&[Kernel::Latest]),
        test!(ids_are_those_of_the_callers_pid_namespace).kernels(&[Kernel::Latest]),
    ];
    tests.map(|test| test.shared(DEFAULTS)).into()
}

fn a_request_becomes_a_tag_that_chrt_shows(_: &Lab) {
    let mut shell = Shell::start();
    let tid = shell.sleeper();
    shell.succeed(&format!("{} -p 0 {tid}", chrt(10, 100, 0)));
    assert_eq!(listed(tid).tag, tag(10, 100, 100));
    assert_eq!(Thread::open(tid).unwrap().policy, libc::SCHED_OTHER);
    shell.assert_shows(tid, &["SCHED_DEADLINE\n", "10000000/100000000/100000000"]);

    control::tag(&[tid], tag(1, 2, 3)).unwrap();
    shell.assert_shows(tid, &["SCHED_DEADLINE", "1000000/2000000/3000000"]);
    control::untag(&[tid]).unwrap();
    shell.assert_shows(tid, &["SCHED_OTHER"]);
}

fn a_broken_rule_is_einval_and_is_logged(_: &Lab) {
    let mut shell = Shell::start();
    shell.succeed(&format!("{} -p 0 $$", chrt(10, 100, 0)));
    for (asked, rule) in [
        ("chrt -d -T 1 -P 100000000".into(), "below the least"),
        (chrt(200, 100, 100), "above the deadline"),
    ] {
        shell.fail(&format!("{asked} -p 0 $$"), &["Invalid argument", "EINVAL", rule]);
    }
    assert_eq!(listed(shell.tid()).tag, tag(10, 100, 100));
}

fn a_full_cpu_is_ebusy_until_its_holder_exits(_: &Lab) {
    let mut shell = Shell::from("taskset -c 1 scx_llzl exec");
    let [holder, other] = [shell.sleeper(), shell.sleeper()];
    let ask = |tid| format!("{} -p 0 {tid}", chrt(90, 100, 100));
    shell.succeed(&ask(holder));
    shell.fail(&ask(other), &["resource busy", "EBUSY", &holder.to_string()]);
    assert!(!is_tagged(other));
    shell.succeed(&format!("kill {holder}; wait {holder}; {}", ask(other)));
    assert!(is_tagged(other));
}

fn a_deadline_thread_may_pin_itself(_: &Lab) {
    let mut shell = Shell::start();
    shell.succeed(&format!("{} -p 0 $$ && taskset -pc 1 $$", chrt(10, 100, 100)));
    assert!(within(ms(500), || listed(shell.tid()).cpus.to_string() == "1"));
    let cpu = "read -r stat </proc/$$/stat; set -- $stat; echo ${39}";
    assert_eq!(shell.succeed(cpu), "1\n");
}

fn a_child_is_ordinary(_: &Lab) {
    for (flag, shown) in [("", "SCHED_DEADLINE\n"), ("-R", "SCHED_DEADLINE|SCHED_RESET_ON_FORK")] {
        let mut shell = Shell::start();
        shell.succeed(&format!("{} {flag} -p 0 $$", chrt(10, 100, 100)));
        let child = shell.sleeper();
        assert!(!is_tagged(child));
        shell.assert_shows(child, &["SCHED_OTHER\n"]);
        shell.assert_shows(shell.tid(), &[shown]);
    }
}

fn another_policy_frees_the_tag_only_if_the_kernel_takes_it(_: &Lab) {
    let mut shell = Shell::start();
    let tid = shell.sleeper();
    for (policy, priority, shown) in
        [("-o", 0, "SCHED_OTHER"), ("-b", 0, "SCHED_BATCH"), ("-f", 3, "SCHED_FIFO")]
    {
        shell.succeed(&format!("{} -p 0 {tid}", chrt(10, 100, 100)));
        let change = format!("chrt {policy} -p {priority} {tid}");
        shell.fail(&format!("setpriv --reuid 1000 {change}"), &["not permitted"]);
        assert!(is_tagged(tid));
        shell.succeed(&change);
        assert!(!is_tagged(tid));
        shell.assert_shows(tid, &[shown]);
    }
}

fn a_fifo_thread_leaves_its_class_unless_it_is_refused(_: &Lab) {
    let mut shell = Shell::from("taskset -c 0 scx_llzl exec");
    let [holder, tid] = [shell.sleeper(), shell.sleeper()];
    shell.succeed(&format!("{} -p 0 {holder} && chrt -f -p 7 {tid}", chrt(60, 100, 100)));
    shell.fail(&format!("{} -p 0 {tid}", chrt(60, 100, 100)), &["EBUSY"]);
    shell.assert_shows(tid, &["SCHED_FIFO", "priority: 7"]);
    shell.succeed(&format!("{} -p 0 {tid}", chrt(10, 100, 100)));
    assert!(is_tagged(tid));
    assert_eq!(Thread::open(tid).unwrap().policy, libc::SCHED_OTHER);
}

fn a_caller_that_gave_up_privilege_gets_eperm(_: &Lab) {
    let mut shell = Shell::start();
    let (ask, user) = (chrt(10, 100, 100), "setpriv --reuid 1000 --regid 1000 --clear-groups");
    for line in [
        format!("{user} {ask} 0 true"),
        format!("{user} {ask} -p 0 $$"),
        format!("setpriv --bounding-set -sys_nice {ask} 0 true"),
    ] {
        shell.fail(&line, &["EPERM", "not permitted"]);
    }
    assert_eq!(control::list().unwrap(), []);
    // Like SCHED_DEADLINE, a tag that root gave may be given up by anyone who has it.
    let shown = shell.succeed(&format!("{ask} 0 {user} chrt -o 0 sh -c 'chrt -p $$'"));
    assert!(shown.contains("SCHED_OTHER"), "{shown}");
}

fn a_thread_asks_by_its_own_id_as_rt_app_does(lab: &Lab) {
    if lab.role.is_some() {
        return std::thread::spawn(ask_by_own_id).join().unwrap();
    }
    let body = lab.in_role("program");
    let mut command = Command::new("scx_llzl");
    Ran::of(command.args(["exec", "--"]).arg(body.get_program()).args(body.get_args())).success();
}

fn ask_by_own_id() {
    let (tid, policy) = (gettid().as_raw(), libc::SCHED_DEADLINE);
    let (runtime, deadline, period) = (2_000_000, 5_000_000, 9_000_000);
    let asked = SchedAttr { size: 56, policy, runtime, deadline, period, ..Default::default() };
    assert_eq!(asked.apply_to(i32::MAX), Err(Errno::ESRCH));
    assert_eq!(asked.apply_to(-1), Err(Errno::EINVAL));
    assert_eq!(SchedAttr { priority: 1, ..asked }.apply_to(tid), Err(Errno::EINVAL));
    assert_eq!(SchedAttr { runtime: 0, ..asked }.apply_to(tid), Err(Errno::EINVAL));
    asked.apply_to(tid).unwrap();
    assert_eq!(listed(tid).tag, tag(2, 5, 9));
    assert!(!is_tagged(std::process::id().cast_signed()));
    assert_eq!(SchedAttr { util_min: 0, util_max: 0, ..SchedAttr::of(0).unwrap() }, asked);
    assert_eq!(policy_of(tid), Ok(policy.into()));

    let flags = libc::SCHED_FLAG_KEEP_POLICY as u64;
    SchedAttr { policy: 0, flags, runtime: 3_000_000, ..asked }.apply_to(0).unwrap();
    assert_eq!(listed(tid).tag, tag(3, 5, 9));
    assert_eq!(SchedAttr { priority: 1, ..Default::default() }.apply_to(0), Err(Errno::EINVAL));
    assert!(is_tagged(tid));
    SchedAttr::default().apply_to(0).unwrap();
    assert!(!is_tagged(tid));
}

fn a_static_program_is_served(_: &Lab) {
    assert_served("ask_deadline-64");
}

fn a_32_bit_program_is_served(_: &Lab) {
    assert_served("ask_deadline-32");
}

fn assert_served(program: &str) {
    assert_eq!(Ran::of(&mut Command::new(program)).code, Some(libc::EINVAL));
    assert!(Shell::start().succeed(program).contains("E2BIG"));
}

fn ids_are_those_of_the_callers_pid_namespace(_: &Lab) {
    let mut shell = Shell::from("scx_llzl exec unshare -pf");
    let inner = shell.sleeper();
    shell.succeed(&format!("{} -p 0 {inner}", chrt(10, 100, 100)));
    let [tagged] = &control::list().unwrap()[..] else { panic!("one thread is tagged") };
    assert!(tagged.tid != inner && tagged.name == "sleep", "{tagged:?}");
    shell.assert_shows(inner, &["SCHED_DEADLINE"]);
    shell.fail(&format!("chrt -p {}", tagged.tid), &["No such process"]);
    for line in ["scx_llzl exec true", "scx_llzl untag 1"] {
        shell.fail(line, &["pid namespace"]);
    }
}
