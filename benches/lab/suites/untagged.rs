//! Ordinary work, with no tag present.

use std::io::{Read, Write, pipe};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use anyhow::{Context, Result, ensure};
use scx_llzl::clock;
use scx_llzl::sys::sched::THIS_THREAD;
use scx_llzl::sys::sched_attr::SchedAttr;
use scx_llzl::sys::spin;
use scx_llzl::time::Span;

use crate::bench::{Bench, micros};
use crate::contender::{BPFLAND, FAIR, OURS, USER};
use crate::{cgroup, ordinary};

/// Does a fixed amount of work, which grows with the number given.
type Load = fn(&Bench, usize) -> Result<()>;

/// Two deep, as a service is under systemd.
const SLICE: &str = "llzl-bench";
const SERVICE: &str = "llzl-bench/service";

pub fn run(bench: &Bench) {
    bench.each_loaded(&[OURS, FAIR, BPFLAND, USER], |contender| {
        let time = |case: &str, load: Load| {
            bench.sets(3).try_for_each(|_| {
                let start = clock::now();
                load(bench, bench.size(10, 1))?;
                bench.record(contender, case, 0.0, &[("time", micros(clock::now() - start))]);
                anyhow::Ok(())
            })
        };
        time("hackbench", hackbench)?;
        time("ping-pong", ping_pong)?;
        time("yield", |bench, size| hand_offs(bench, 2000 * size))?;
        time("yield beside hogs", |bench, size| {
            beside_hogs(bench, libc::SCHED_OTHER, || hand_offs(bench, 20 * size))
        })?;
        time("batch", batch)?;
        time("batch by CPU time", batch_by_cpu_time)?;
        for (case, policy) in [("hogs", libc::SCHED_OTHER), ("SCHED_IDLE hogs", libc::SCHED_IDLE)] {
            let times = beside_hogs(bench, policy, || ordinary::lateness(bench.size(300, 20)));
            let at = |percent| micros(times[(times.len() - 1) * percent / 100]);
            bench.record(contender, case, 0.0, &[("median", at(50)), ("p99", at(99))]);
        }
        let _slice = cgroup::create(SLICE, "cpu")?;
        let _service = cgroup::create(SERVICE, "cpu")?;
        cgroup::enter(SERVICE)?;
        time("hackbench in a cgroup", hackbench)?;
        time("ping-pong in a cgroup", ping_pong)
    });
}

/// Two for each CPU.
fn beside_hogs<T>(bench: &Bench, policy: i32, work: impl FnOnce() -> T) -> T {
    let done = AtomicBool::new(false);
    let hog = || {
        let class = SchedAttr { policy, ..SchedAttr::default() };
        class.apply_to(THIS_THREAD).expect("any thread may lower its own class");
        while !done.load(Relaxed) {
            spin::briefly();
        }
    };
    thread::scope(|scope| {
        for _ in 0..2 * bench.cpus.len() {
            scope.spawn(hog);
        }
        let result = work();
        done.store(true, Relaxed);
        result
    })
}

/// Two groups of ten senders and ten receivers, for every four CPUs.
fn hackbench(bench: &Bench, size: usize) -> Result<()> {
    let (groups, loops) = (bench.cpus.len().div_ceil(2).to_string(), (10 * size).to_string());
    let status = Command::new("hackbench")
        .args(["--threads", "--fds", "10", "--groups", &groups, "--loops", &loops])
        .stdout(Stdio::null())
        .status()
        .context("cannot run hackbench; install rt-tests")?;
    ensure!(status.success(), "hackbench failed ({status})");
    Ok(())
}

fn ping_pong(_: &Bench, size: usize) -> Result<()> {
    let ((mut pings, mut ping), (mut pongs, mut pong)) = (pipe()?, pipe()?);
    let echo = thread::spawn(move || {
        let mut ball = [0];
        while pings.read_exact(&mut ball).and_then(|()| pong.write_all(&ball)).is_ok() {}
    });
    for _ in 0..500 * size {
        ping.write_all(&[0])?;
        pongs.read_exact(&mut [0])?;
    }
    drop(ping);
    echo.join().ok().context("the echoing thread failed")
}

fn hand_offs(bench: &Bench, count: usize) -> Result<()> {
    ordinary::hand_offs(2 * bench.cpus.len(), count);
    Ok(())
}

/// Fixed work shows the scheduler's overhead.
fn batch(bench: &Bench, size: usize) -> Result<()> {
    on_many_threads(bench, || (0..2500 * size).for_each(|_| spin::briefly()));
    Ok(())
}

/// The lab's vCPUs share one instruction clock, so only work counted in CPU time shows an idle CPU.
fn batch_by_cpu_time(bench: &Bench, size: usize) -> Result<()> {
    on_many_threads(bench, || clock::burn(Span::millis(15) * size as i64));
    Ok(())
}

fn on_many_threads(bench: &Bench, work: impl Fn() + Sync) {
    thread::scope(|scope| {
        for _ in 0..3 * bench.cpus.len() {
            scope.spawn(&work);
        }
    });
}
