//! The guest is what the other tests take it to be.

use std::fs;

use scx_llzl::clock::now;
use scx_llzl::cpus::CpuSet;
use scx_llzl::runtime::domains::{Grouping, Layout};

use crate::harness::{Kernel, Lab, Test};
use crate::support::{Job, Stage, is_loaded, ms, sh};
use crate::test;

pub fn tests() -> Vec<Test> {
    vec![
        test!(has_its_kernel_and_tools).all_kernels(),
        test!(busy_cpus_all_advance).all_kernels(),
        test!(the_bare_kernel_hides_its_data_and_config).kernels(&[Kernel::Bare]),
        test!(takes_boot_options).kernels(&[Kernel::Bare]).boot_options("nohz_full=1 isolcpus=1"),
    ]
}

fn has_its_kernel_and_tools(lab: &Lab) {
    let version = fs::read_to_string("/proc/version").unwrap();
    assert_eq!(version.contains("version 6.12."), lab.kernel == Kernel::V6_12, "{version}");
    assert_eq!(version.contains("PREEMPT_RT"), lab.kernel == Kernel::Rt, "{version}");
    assert!(!is_loaded());
    for tool in ["chrt", "taskset", "setpriv"] {
        assert!(sh(&format!("{tool} --version")).success().contains("util-linux"));
    }
    let controllers = fs::read_to_string("/sys/fs/cgroup/cgroup.controllers").unwrap();
    assert!(controllers.starts_with("cpuset cpu"), "{controllers}");
    assert!(sh("cat /boot/config-*").success().contains("CFS_BANDWIDTH=y"));
    let layout = Layout::detect(&Grouping::LastLevelCache, None).unwrap();
    assert_eq!(layout.domains, [CpuSet::first(2)]);
}

/// An emulator that lets one busy CPU starve another would look like a fault of the scheduler.
fn busy_cpus_all_advance(_: &Lab) {
    let stage = Stage::default();
    let job = |_| Job::run(now(), ms(55), ms(50));
    let workers = ["0", "1"].map(|cpu| stage.thread("busy", job).on(cpu));
    let start = stage.go();
    for job in workers.map(|worker| worker.join()) {
        assert!(job.finish() < start + ms(75), "{job:?}");
    }
}

fn the_bare_kernel_hides_its_data_and_config(_: &Lab) {
    let symbols = fs::read_to_string("/proc/kallsyms").unwrap();
    assert!(symbols.contains(" scx_bpf_kick_cpu\n") && !symbols.contains(" ext_sched_class\n"));
    assert_eq!(sh("find /boot /proc -maxdepth 1 -name 'config*'").success(), "");
}

fn takes_boot_options(_: &Lab) {
    assert_eq!(sh("cd /sys/devices/system/cpu && cat nohz_full isolated").success(), "1\n1\n");
}
