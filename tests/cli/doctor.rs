//! `doctor`, on machines that are only folders.

use std::fs;
use std::process::{Command, Output};

use serde_json::Value;

const CPU: &str = "sys/devices/system/cpu";

fn status(uid: u32, capabilities: &str) -> String {
    format!("Uid:\t{uid} {uid}\nGid:\t0 0\nGroups:\nCapEff:\t{capabilities}\nSeccomp_filters:\t0\n")
}

/// Examines a faultless machine in which some files are changed or, given no text, removed.
fn examine(changes: &[(&str, &str)], flags: &[&str]) -> Output {
    let (root, all_powerful) = (tempfile::tempdir().unwrap(), status(0, "1ffffffffff"));
    let faultless = [
        ("proc/self/status", all_powerful.as_str()),
        ("proc/cmdline", "quiet -- threadirqs"),
        ("proc/sys/kernel/ftrace_enabled", "1"),
        ("proc/sys/kernel/osrelease", "6.12.9"),
        ("proc/sys/kernel/version", "#1 SMP PREEMPT_DYNAMIC"),
        ("sys/kernel/btf/vmlinux", "types"),
        ("sys/kernel/debug/sched/preempt", "none voluntary (full)"),
        ("sys/kernel/sched_ext/state", "disabled"),
        ("CPU/online", "0-1"),
        ("CPU/nohz_full", "(null)"),
        ("CPU/cpu0/cpufreq/scaling_governor", "performance"),
        ("CPU/cpu1/cpufreq/scaling_governor", "schedutil"),
        ("CPU/cpu2/cpufreq/scaling_governor", "powersave"),
        ("CPU/cpu1/cpuidle/state3/name", "C6"),
        ("CPU/cpu1/cpuidle/state3/latency", "220"),
        ("CPU/cpu1/cpuidle/state3/disable", "1"),
    ];
    for (file, text) in faultless.iter().chain(changes) {
        let path = root.path().join(file.replace("CPU", CPU));
        if text.is_empty() {
            fs::remove_dir_all(path).unwrap();
        } else {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{text}\n")).unwrap();
        }
    }
    let mut command = Command::new(env!("CARGO_BIN_EXE_scx_llzl"));
    command.args(["doctor", "--root"]).arg(root.path()).args(flags).output().unwrap()
}

/// Each check that is not ok, as "status name: found; advice".
fn complaints(changes: &[(&str, &str)]) -> Vec<String> {
    let output = examine(changes, &["--json"]);
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let checks = report["checks"].as_array().unwrap();
    let can_run = checks.iter().all(|check| check["status"] != "error");
    assert_eq!((output.status.success(), &report["can_run"]), (can_run, &can_run.into()));
    let line = |check: &Value| {
        let [status, name, found, advice] =
            ["status", "name", "found", "advice"].map(|key| check[key].as_str().unwrap());
        format!("{status} {name}: {found}; {advice}")
    };
    checks.iter().filter(|check| check["status"] != "ok").map(line).collect()
}

#[track_caller]
fn assert_complains(changes: &[(&str, &str)], start: &str, advice: &str) {
    let complaints = complaints(changes);
    let is_expected = |line: &String| line.starts_with(start) && line.contains(advice);
    assert!(complaints.len() == 1 && is_expected(&complaints[0]), "{complaints:?}");
}

#[test]
fn finds_no_fault_where_there_is_none() {
    let ours =
        [("sys/kernel/sched_ext/state", "enabled"), ("sys/kernel/sched_ext/root/ops", "llzl")];
    let out_of_reach = [
        ("CPU/cpu1/cpuidle/state3/disable", "0"),
        ("CPU/cpu1/power/pm_qos_resume_latency_us", "20"),
    ];
    let mended = [("proc/sys/kernel/panic_on_warn", "1"), ("proc/sys/kernel/osrelease", "7.3.4")];
    for changes in [&[][..], &ours, &out_of_reach, &mended] {
        assert_eq!(complaints(changes), [""; 0]);
    }
}

#[test]
fn what_stops_the_scheduler_is_an_error_with_a_next_step() {
    let (user, confined) = (status(1000, "0"), status(0, "a80425fb"));
    for (change, start, advice) in [
        (
            ("sys/kernel/sched_ext", ""),
            "error kernel: this kernel (6.12.9) has no sched_ext",
            "6.12",
        ),
        (("sys/kernel/btf", ""), "error kernel", "CONFIG_DEBUG_INFO_BTF"),
        (("proc/self/status", &user), "error privileges: no privilege", "sudo"),
        (("proc/self/status", &confined), "error privileges", "CAP_BPF"),
        (("CPU/isolated", "1"), "error isolated-cpus: CPUs 1", "cpuset.cpus.partition"),
        (("proc/sys/net/core/bpf_jit_enable", "0"), "error kernel", "bpf_jit_enable=1"),
        (("sys/kernel/security/lockdown", "none [confidentiality]"), "error kernel", "lockdown="),
    ] {
        assert_complains(&[change], start, advice);
    }
    let other =
        [("sys/kernel/sched_ext/state", "enabled"), ("sys/kernel/sched_ext/root/ops", "lavd")];
    assert_complains(&other, "error scheduler: another scheduler (lavd)", "stop it");
}

#[test]
fn what_hurts_deadlines_is_a_warning_with_a_next_step() {
    let clock = "sys/devices/system/clocksource/clocksource0/current_clocksource";
    for (change, start, advice) in [
        (
            ("CPU/cpu1/cpufreq/scaling_governor", "ondemand"),
            "governor: ondemand on CPUs 1:",
            "performance",
        ),
        (
            ("CPU/cpu1/cpuidle/state3/disable", "0"),
            "idle-states: CPUs 1 take up to 220us",
            "idle-set",
        ),
        (("proc/cmdline", "threadirqs quiet"), "threaded-interrupts", "without threadirqs"),
        (("proc/sys/kernel/ftrace_enabled", "0"), "user-engine", "ftrace_enabled=1"),
        (("CPU/nohz_full", "1"), "tickless-cpus: nohz_full= names CPUs 1", "boot without"),
        (
            ("sys/kernel/debug/sched/preempt", "none (voluntary) full"),
            "preemption: voluntary",
            "preempt=full",
        ),
        (("CPU/smt/active", "1"), "smt", "nosmt"),
        ((clock, "hpet"), "clock: hpet", "dmesg"),
        (("proc/sys/kernel/panic_on_warn", "1"), "panic-on-warn", "panic_on_warn=0"),
        (("proc/sys/kernel/yama/ptrace_scope", "2"), "exec: Yama", "ptrace_scope"),
    ] {
        assert_complains(&[change], &format!("warning {start}"), advice);
    }
}

#[test]
fn preempt_rt_has_two_warnings() {
    let found = complaints(&[("proc/sys/kernel/version", "#1 SMP PREEMPT_RT")]);
    let [engine, interrupts] = &found[..] else { panic!("{found:?}") };
    assert!(engine.starts_with("warning user-engine") && engine.contains("--engine kernel"));
    assert!(
        interrupts.starts_with("warning threaded-interrupts") && interrupts.contains("irqaffinity")
    );
}

#[test]
fn the_text_says_what_to_do_and_cannot_drive_the_terminal() {
    let output = examine(&[("CPU/cpu0/cpufreq/scaling_governor", "odd\x1b[2J")], &[]);
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(
        text.contains("governor: odd\\u{1b}[2J") && text.contains("to do: run `cpupower"),
        "{text}"
    );
    assert!(text.ends_with("The scheduler can run here.\n"), "{text}");
}

#[test]
fn a_reader_that_has_left_does_not_turn_errors_into_success() {
    let (root, closed) = (tempfile::tempdir().unwrap(), std::io::pipe().unwrap().1);
    fs::create_dir(root.path().join("proc")).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_scx_llzl"));
    let output = command.args(["doctor", "--root"]).arg(root.path()).stdout(closed).output();
    let output = output.unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(1), vec![]));
}
