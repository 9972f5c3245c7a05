//! Which job a kernel thread interrupts, if any. `isolation` holds them to their promptness.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io::Write;
use std::time::Duration;

use nix::sys::time::TimeSpec;
use nix::time::ClockId;
use nix::unistd::Pid;
use scx_llzl::clock::burn;
use scx_llzl::runtime::thread;

use crate::harness::{Kernel, Lab, Test};
use crate::support::{DEFAULTS, Setting, Stage, lax, ms, sh, sleep, tag, within};
use crate::test;

const INSTANCE: &str = "/sys/kernel/tracing/instances/workers";

pub fn tests() -> Vec<Test> {
    let tests = [
        test!(housekeeping_waits_for_a_gap),
        test!(a_thread_that_was_cut_off_goes_on),
        test!(a_worker_interrupts_the_laxest_job),
    ];
    tests.map(|test| test.kernels(&[Kernel::Latest]).both_engines().shared(DEFAULTS)).into()
}

/// Sets ksmd to work, as it is the kernel thread whose naps we can choose. Gives its CPU clock.
fn start_ksmd(pages: &str, nap: &str) -> ([Setting; 3], ClockId) {
    let settings = [
        Setting::change("/sys/kernel/mm/ksm/pages_to_scan", pages),
        Setting::change("/sys/kernel/mm/ksm/sleep_millisecs", nap),
        Setting::change("/sys/kernel/mm/ksm/run", "1"),
    ];
    // SAFETY: this only lets the kernel share pages of ours that are alike.
    assert_eq!(unsafe { libc::prctl(libc::PR_SET_MEMORY_MERGE, 1u64, 0u64, 0u64, 0u64) }, 0);
    let ksmd = thread::all().find(|thread| thread.name == "ksmd").unwrap();
    sleep(ms(100));
    (settings, ClockId::pid_cpu_clock_id(Pid::from_raw(ksmd.tid)).unwrap())
}

/// Reads `clock` after each of a job's `spells` of work, while jobs have every CPU. They end before
/// untagged work is due a turn.
fn read_among_jobs<const N: usize>(clock: ClockId, spells: [i64; N]) -> [TimeSpec; N] {
    let stage = Stage::default();
    let _lax = stage.hog("lax").tagged(lax(ms(75)));
    let watch = move |_| {
        spells.map(|work| {
            burn(ms(work));
            clock.now().unwrap()
        })
    };
    let watcher = stage.thread("watcher", watch).tagged(lax(ms(75)));
    stage.go();
    watcher.join()
}

fn housekeeping_waits_for_a_gap(_: &Lab) {
    let (_settings, clock) = start_ksmd("1", "48");
    let [before, after] = read_among_jobs(clock, [5, 65]);
    assert_eq!(before, after, "ksmd interrupted a job");
    assert!(within(ms(20), || clock.now().unwrap() > after), "ksmd did not take the gap");
}

/// Each of ksmd's scans takes many moments.
fn a_thread_that_was_cut_off_goes_on(_: &Lab) {
    let (_settings, clock) = start_ksmd("5000", "1");
    let times = read_among_jobs(clock, [10, 30, 30]);
    assert!(times.is_sorted_by(|before, after| before < after), "ksmd stood still: {times:?}");
    let taken = Duration::from(times[2] - times[0]);
    println!("ksmd took {taken:?} from the jobs");
    assert!(taken < ms(6).to_std());
}

/// What is written to a terminal reaches its other end by way of an unbound worker.
fn a_worker_interrupts_the_laxest_job(_: &Lab) {
    let set = |file: &str, value: &str| fs::write(format!("{INSTANCE}/{file}"), value).unwrap();
    sh("mkdir -p /dev/pts; mountpoint -q /dev/pts || mount -t devpts devpts /dev/pts").success();
    for (tight_cpu, lax_cpu) in [("0", "1"), ("1", "0")] {
        fs::create_dir(INSTANCE).unwrap();
        set("tracing_on", "0");
        set("events/sched/sched_switch/filter", "next_comm ~ \"kworker/u*\"");
        set("events/sched/sched_switch/enable", "1");
        let mut terminal = File::options().write(true).open("/dev/ptmx").unwrap();
        let stage = Stage::default();
        let _lax = stage.hog("lax").on(lax_cpu).tagged(lax(ms(100)));
        let write = move |_| {
            burn(ms(3));
            set("tracing_on", "1");
            for _ in 0..10 {
                terminal.write_all(b"x").unwrap();
                burn(ms(5));
            }
            set("tracing_on", "0");
        };
        let tight = stage.thread("tight", write).on(tight_cpu).tagged(tag(70, 100, 100));
        stage.go();
        tight.join();
        let switches = fs::read_to_string(format!("{INSTANCE}/trace")).unwrap();
        fs::remove_dir(INSTANCE).unwrap();
        let on = |cpu| switches.matches(&format!("[00{cpu}]")).count();
        assert!(on(tight_cpu) < on(lax_cpu), "{switches}");
    }
}
