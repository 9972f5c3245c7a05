//! It loads, or `doctor` and the error both say why not.

use std::fs;
use std::process::Command;

use scx_llzl::runtime::Engine;
use scx_llzl::sys::sched::{Class, set_class};
use scx_llzl::trace::Event;

use crate::harness::{Kernel, Lab, Test};
use crate::support::{
    Process, Ran, Scheduler, Stage, assert_no_miss, is_loaded, llzl, ms, read_trace, sh, sleep, tag,
};
use crate::test;

pub fn tests() -> Vec<Test> {
    vec![
        test!(it_needs_no_config_file_and_no_data_symbols)
            .kernels(&[Kernel::Bare, Kernel::Latest])
            .long(),
        test!(the_user_engine_needs_no_config_file)
            .engines(&[Engine::User])
            .kernels(&[Kernel::Latest])
            .long(),
        test!(doctor_tries_the_programs_and_changes_nothing).and_long().all_kernels(),
        test!(a_kernel_that_needs_the_rescue_is_refused_without_the_right_to_it)
            .kernels(&[Kernel::V6_12]),
        test!(full_deadline_bandwidth_is_named).long().kernels(&[Kernel::Latest]),
        test!(the_user_engine_names_the_missing_function_tracer).kernels(&[Kernel::Bare]),
        test!(isolcpus_is_named_with_what_to_use_instead)
            .kernels(&[Kernel::Bare])
            .boot_options("nohz_full=1 isolcpus=1"),
    ]
}

#[track_caller]
fn assert_both_refuse(parts: &[&str]) {
    let (doctor, load) = (llzl(&["doctor"]), llzl(&[]));
    assert_eq!((doctor.code, load.code), (Some(1), Some(1)), "{doctor:?} {load:?}");
    for said in [&doctor.stdout, &load.stderr] {
        assert!(parts.iter().all(|part| said.contains(part)), "{said}");
    }
    assert_eq!(load.stderr.lines().count(), 1, "{}", load.stderr);
    assert!(!is_loaded());
}

fn start_without_config(lab: &Lab, flags: &[&str]) -> Scheduler {
    fs::rename("/boot", "/hidden").unwrap();
    let scheduler = Scheduler::try_start(lab.engine, flags);
    fs::rename("/hidden", "/boot").unwrap();
    assert_ne!(sh("cat /proc/config.gz").code, Some(0));
    scheduler.unwrap()
}

/// Finding the timer that a job is dated from takes no symbol.
fn it_needs_no_config_file_and_no_data_symbols(lab: &Lab) {
    let scheduler = start_without_config(lab, &["--trace", "trace"]);
    let stage = Stage::default();
    let _hogs = [(); 2].map(|()| stage.hog("hog"));
    let workers = ["0", "1"].map(|cpu| stage.periodic("periodic", tag(2, 5, 5), ms(0), 10).on(cpu));
    stage.go();
    let jobs = workers.map(|worker| (worker.tid, worker.join()));
    scheduler.stop();
    let events = Vec::from_iter(read_trace("trace").1.into_iter().map(|record| record.event));
    for (thread, jobs) in jobs {
        assert_no_miss(&jobs);
        let is_dated = |time| {
            events.iter().any(|it| matches!(*it, Event::Release { tid, release, .. } if (tid, release) == (thread, time)))
        };
        assert!(jobs.iter().all(|job| is_dated(job.release)), "{jobs:#?}");
    }
}

fn the_user_engine_needs_no_config_file(lab: &Lab) {
    start_without_config(lab, &[]).stop();
}

fn as_user_with(caps: &str, command: &str) -> Ran {
    sh(&format!("setpriv --reuid 1000 --inh-caps {caps} --ambient-caps {caps} {command}"))
}

fn a_kernel_that_needs_the_rescue_is_refused_without_the_right_to_it(_: &Lab) {
    for command in ["scx_llzl doctor", "scx_llzl"] {
        let Ran { code, stdout, stderr } = as_user_with("+bpf,+perfmon,+sys_nice", command);
        let said = stdout + &stderr;
        assert!(code == Some(1) && said.contains("CAP_SYS_PTRACE") && !is_loaded(), "{said}");
    }
}

fn doctor_tries_the_programs_and_changes_nothing(_: &Lab) {
    let loads = || fs::read_to_string("/sys/kernel/sched_ext/enable_seq").unwrap();
    let before = loads();
    let said = llzl(&["doctor"]).success();
    assert!(said.contains("load: the kernel accepts the BPF half"), "{said}");
    assert_eq!(loads(), before);
    // It has the capabilities, but the agent's folder is not its to write.
    let ran = as_user_with("+bpf,+perfmon,+sys_ptrace,+sys_nice", "scx_llzl doctor");
    assert!(
        ran.code == Some(1) && ran.stdout.contains("/run/scx_llzl cannot be written"),
        "{ran:?}"
    );
}

fn full_deadline_bandwidth_is_named(_: &Lab) {
    let reserve = |_| {
        let sleeper = Process::spawn(Command::new("sleep").arg("60"));
        sleep(ms(50));
        set_class(sleeper.tid(), Class::Deadline(tag(92, 100, 100))).unwrap();
        sleeper
    };
    let sleepers = [0, 1].map(reserve);
    assert_both_refuse(&[
        "SCHED_DEADLINE threads hold 92.0% of CPUs 0-1",
        "90.0%",
        "scx_llzl exec",
    ]);
    drop(sleepers);
    // The kernel frees their bandwidth within a period.
    sleep(ms(200));
}

fn the_user_engine_names_the_missing_function_tracer(_: &Lab) {
    let (doctor, load) = (llzl(&["doctor"]).success(), llzl(&["--engine", "user"]));
    assert_eq!(load.code, Some(1));
    for said in [doctor, load.stderr] {
        assert!(
            said.contains("CONFIG_FUNCTION_TRACER") && said.contains("--engine kernel"),
            "{said}"
        );
    }
}

fn isolcpus_is_named_with_what_to_use_instead(_: &Lab) {
    assert_both_refuse(&["CPUs 1 are isolated", "cpuset.cpus.partition"]);
}
