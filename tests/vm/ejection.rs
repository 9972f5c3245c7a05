//! Nothing that an ordinary user's program does ejects the scheduler, or hangs the machine.

use std::process::Command;

use scx_llzl::clock::{burn, now, sleep_until};
use scx_llzl::sys::spin;
use scx_llzl::time::Span;

use crate::harness::{Kernel, Lab, Test};
use crate::support::{
    DEFAULTS, Job, QUICK_WATCHDOG, Ran, Scheduler, Stage, Worker, beside_the_scheduler, ms, pin,
    sleep, tag,
};
use crate::test;

pub fn tests() -> Vec<Test> {
    let on_one_core = |test: Test| test.cpus("2,threads=2").only_on_amd64();
    let storm = test!(ten_minutes_of_stress_on_parallel_cpus).file("/usr/bin/stress-ng");
    let crowd = test!(a_crowd_that_takes_longer_than_the_watchdog).may_log(QUICK_WATCHDOG);
    vec![
        crowd.long().all_kernels().time_limit(Span::secs(60)),
        on_one_core(test!(core_scheduling_strands_nobody))
            .kernels(&[Kernel::V6_12])
            .shared(DEFAULTS),
        on_one_core(test!(core_scheduling_on_parallel_cpus))
            .kernels(&[Kernel::V6_12])
            .parallel()
            .long()
            .time_limit(Span::secs(300)),
        storm.parallel().long().all_kernels().only_on_host().time_limit(Span::secs(1200)),
    ]
}

/// A slice for each takes longer than the watchdog allows, and the weakest is due one in 68 rounds.
fn a_crowd_that_takes_longer_than_the_watchdog(lab: &Lab) {
    let scheduler = Scheduler::start_watched(lab, Span::secs(3));
    pin(0, "0");
    let stage = Stage::default();
    let spin = |start| {
        while now() < start + ms(4700) {
            spin::briefly();
        }
    };
    let weakest = stage.hog("weakest").on("1").nice(19);
    let crowd = Vec::from_iter((0..1200).map(|_| stage.thread("crowd", spin).on("1")));
    sleep_until(stage.go() + ms(4600));
    assert!(weakest.cpu_time() > Span::ZERO);
    drop(weakest);
    crowd.into_iter().for_each(Worker::join);
    scheduler.stop();
}

/// Has this thread share its core with no other. Any user may ask for that.
#[allow(unsafe_code)]
fn keep_core_to_self() {
    // SAFETY: these arguments point to nothing.
    let result = unsafe { libc::prctl(libc::PR_SCHED_CORE, libc::PR_SCHED_CORE_CREATE, 0, 0, 0) };
    assert_eq!(result, 0, "{}", std::io::Error::last_os_error());
}

/// Jobs and ordinary threads, half of each with a core of their own. Returns the jobs' longest response.
fn share_one_core(rounds: i64) -> Span {
    let stage = Stage::default();
    let work = |is_aloof: bool, period: Span| {
        move |start| {
            is_aloof.then(keep_core_to_self);
            let job = |index| Job::run(start + period * index, period, Span::micros(300));
            (0..rounds).map(job).map(|job| job.finish() - job.release).max().unwrap()
        }
    };
    let jobs = [true, false].map(|it| stage.thread("job", work(it, ms(5))).tagged(tag(1, 5, 5)));
    let light = [true, false].map(|it| stage.thread("light", work(it, Span::micros(4300))));
    let busy = [true, false].map(|is_aloof| {
        stage.thread("busy", move |_| {
            is_aloof.then(keep_core_to_self);
            for _ in 0..rounds {
                burn(ms(1));
                std::thread::yield_now();
            }
        })
    });
    stage.go();
    busy.into_iter().for_each(Worker::join);
    let _ = light.map(Worker::join);
    jobs.map(Worker::join).into_iter().max().unwrap()
}

fn core_scheduling_strands_nobody(_: &Lab) {
    let longest = share_one_core(60);
    println!("a job took {longest} at most");
    assert!(longest < ms(20));
    // The kernel turns core scheduling off a moment after the last such thread has gone.
    sleep(ms(100));
}

fn core_scheduling_on_parallel_cpus(lab: &Lab) {
    beside_the_scheduler(lab, &[], || println!("a job took {} at most", share_one_core(6000)));
}

fn ten_minutes_of_stress_on_parallel_cpus(lab: &Lab) {
    let mut stress = Command::new("stress-ng");
    stress.args(["--temp-path", "/tmp", "--timeout", "600"]);
    for stressor in "fork futex mutex switch yield affinity pthread nice mmap".split(' ') {
        stress.args([&format!("--{stressor}"), "2"]);
    }
    beside_the_scheduler(lab, &[], || drop(Ran::of(&mut stress).success()));
}
