//! To its caller, `exec` is its command.

use std::fs;
use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use scx_llzl::runtime::thread::{self, Thread};

use super::{Shell, chrt};
use crate::harness::{Kernel, Lab, Test};
use crate::support::{DEFAULTS, Scheduler, Setting, listed, llzl, ms, sh, tag, within};
use crate::test;

const YAMA: &str = "/proc/sys/kernel/yama/ptrace_scope";

pub fn tests() -> Vec<Test> {
    let tests = [
        test!(the_exit_status_is_the_commands),
        test!(a_signal_reaches_the_command),
        test!(the_command_inherits_what_it_would_without_us),
        test!(the_main_thread_is_tagged_from_the_start).both_engines(),
        test!(a_refused_tag_runs_nothing),
        test!(a_child_that_outlives_the_command_is_served).all_kernels(),
        test!(setuid_works_under_root),
    ];
    let mut tests = Vec::from(tests.map(|test| test.shared(DEFAULTS)));
    // The lab's 6.12 has no Yama.
    tests.push(test!(a_member_of_the_group_needs_no_root).kernels(&[Kernel::Latest]));
    tests
}

fn the_exit_status_is_the_commands(_: &Lab) {
    sh("echo 'exit 9' >plain; cp plain script; chmod +x script").success();
    for (command, status) in [
        (&["sh", "-c", "exit 42"][..], 42),
        (&["./script"], 9),
        (&["./plain"], 126),
        (&["/tmp"], 126),
        (&["no-such-command"], 127),
    ] {
        let ran = llzl(&[&["exec", "--"], command].concat());
        assert_eq!(ran.code, Some(status), "{command:?}");
        assert_eq!(ran.stderr.contains(command[0]), status >= 126, "{}", ran.stderr);
    }
}

fn a_signal_reaches_the_command(_: &Lab) {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let mut shell = Shell::start();
        kill(Pid::from_raw(shell.tid()), signal).unwrap();
        assert_eq!(shell.process.wait().unwrap().signal(), Some(signal as i32));
    }
}

fn the_command_inherits_what_it_would_without_us(_: &Lab) {
    let show = "sh -c 'grep -E \"^Sig(Ign|Blk)|NoNewPrivs\" /proc/self/status; ls /proc/self/fd; env; pwd'";
    for before in ["", "trap '' PIPE HUP; exec 7</dev/null;"] {
        let [plain, under] =
            ["", "scx_llzl exec"].map(|how| sh(&format!("{before} {how} {show}")).stdout);
        assert!(plain.contains("SigIgn"), "{plain}");
        assert_eq!(plain, under);
    }
}

fn the_main_thread_is_tagged_from_the_start(_: &Lab) {
    for before in ["env", "chrt -f 5", "scx_llzl exec"] {
        let mut shell = Shell::from(&format!(
            "{before} scx_llzl exec --wcet 20ms --deadline 50ms --period 80ms"
        ));
        assert_eq!(listed(shell.tid()).tag, tag(20, 50, 80));
        shell.assert_shows(shell.tid(), &["SCHED_DEADLINE", "20000000/50000000/80000000"]);
    }
}

fn a_refused_tag_runs_nothing(_: &Lab) {
    let _holder = Shell::from("taskset -c 0 scx_llzl exec --wcet 80ms --deadline 100ms");
    let ran = sh("taskset -c 0 scx_llzl exec --wcet 80ms --deadline 100ms -- echo started");
    assert_eq!((ran.code, ran.stdout.as_str()), (Some(1), ""), "{}", ran.stderr);
}

fn a_child_that_outlives_the_command_is_served(_: &Lab) {
    let supervised = || {
        thread::all().any(|thread: Thread| thread.name == "llzl-supervisor" && !thread.is_exiting())
    };
    let child = format!("read -r _ <go; {} 0 sh -c 'chrt -p $$'", chrt(10, 100, 100));
    sh("mkfifo go").success();
    // This returns only once nothing holds the command's pipes.
    llzl(&["exec", "--", "sh", "-c", &format!("({child}) >shown 2>&1 &")]).success();
    assert!(supervised());
    fs::write("go", "\n").unwrap();
    assert!(within(ms(3000), || !supervised()));
    let shown = fs::read_to_string("shown").unwrap();
    assert!(shown.contains("SCHED_DEADLINE"), "{shown}");
}

fn setuid_works_under_root(_: &Lab) {
    let mut shell = Shell::start();
    shell.succeed("cp /usr/bin/setpriv elevated && chmod 4755 elevated");
    let shown = shell.succeed("setpriv --reuid 1000 ./elevated --dump");
    assert!(shown.starts_with("uid: 1000\neuid: 0\n"), "{shown}");
}

fn a_member_of_the_group_needs_no_root(lab: &Lab) {
    sh("echo players:x:77: >>/etc/group").success();
    let _scheduler = Scheduler::start(lab, &["--group", "players"]);
    let member = "setpriv --reuid 1000 --regid 1000 --groups 77";
    let ask = |runtime| format!("{} 0 true", chrt(runtime, 100, 100));
    let _unrestricted = Setting::change(YAMA, "0");
    for launcher in [format!("{member} scx_llzl exec"), format!("scx_llzl exec {member}")] {
        let mut shell = Shell::from(&launcher);
        shell.succeed(&ask(10));
        shell.fail(&ask(90), &["EBUSY"]);
    }

    let _ancestors_only = Setting::change(YAMA, "1");
    sh(&format!("{member} scx_llzl exec {}", ask(10))).success();
    Shell::from(&format!("{member} scx_llzl exec"))
        .fail(&ask(10), &["not permitted", "ptrace_scope"]);
}
