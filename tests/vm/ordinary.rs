//! Ordinary work is as well off as under the kernel's own scheduler, when nothing is tagged.

#[path = "../../benches/lab/ordinary.rs"]
mod measures;

use std::fs;

use scx_llzl::clock::{now, sleep_until};
use scx_llzl::time::Span;

use crate::harness::{Kernel, Lab, Test};
use crate::support::{
    AboveJobs, DEFAULTS, Hog, Job, Process, Scheduler, Stage, assert_no_miss, cpu_times, ms, pin,
    sleep, tag,
};
use crate::test;

pub fn tests() -> Vec<Test> {
    let on_latest = |test: Test| test.kernels(&[Kernel::Latest]).and_long().all_kernels();
    vec![
        on_latest(test!(wake_ups_and_yields_keep_up_with_the_kernels_own)),
        on_latest(test!(sched_idle_work_makes_way)).shared(DEFAULTS).on_every_series(),
        // Debian's PREEMPT_RT kernel has no autogroups.
        test!(another_session_has_one_share_for_all_its_hogs)
            .kernels(&[Kernel::V6_12, Kernel::Latest])
            .shared(DEFAULTS),
        test!(weights_hold_across_domains).and_long().all_kernels(),
        test!(only_jobs_and_busy_cpus_ask_for_full_speed).and_long().all_kernels().shared(DEFAULTS),
    ]
}

fn hogs(count: usize, prepare: fn(Hog) -> Hog) -> Vec<Hog> {
    let stage = Stage::default();
    let hogs = Vec::from_iter((0..count).map(|_| prepare(stage.hog("hog"))));
    sleep_until(stage.go() + ms(20));
    hogs
}

/// On several CPUs the rate of hand-offs turns on where the threads happen to land. So two share one,
/// and the benchmark holds the target for more.
fn wake_ups_and_yields_keep_up_with_the_kernels_own(lab: &Lab) {
    let plain: fn(Hog) -> Hog = |hog| hog;
    let company = [
        ("nothing", 0, plain, 4000),
        ("hogs", 4, plain, 40),
        ("SCHED_IDLE hogs", 4, Hog::idle, 4000),
    ];
    let measure = || {
        company.map(|(_, count, prepare, passes)| {
            let _hogs = hogs(count, prepare);
            let lateness = measures::lateness(31)[15];
            pin(0, "1");
            let hand_offs = measures::hand_offs(2, passes);
            pin(0, "0-1");
            [lateness, hand_offs]
        })
    };
    let theirs = measure();
    let _scheduler = Scheduler::start(lab, &[]);
    let mut all_hold = true;
    for (((name, ..), ours), theirs) in company.into_iter().zip(measure()).zip(theirs) {
        println!(
            "beside {name}: a wake-up and the hand-offs took {ours:?}, and without us {theirs:?}"
        );
        all_hold &= ours[0] <= theirs[0] * 2 && ours[1] <= theirs[1] * 3 / 2;
    }
    assert!(all_hold);
}

/// Frames at 60 Hz, of a thread that is not tagged.
fn frames(count: i64, work: Span) -> Vec<Job> {
    let (start, period) = (now() + ms(5), Span::micros(16_667));
    Vec::from_iter((0..count).map(|index| Job::run(start + period * index, period, work)))
}

fn sched_idle_work_makes_way(_: &Lab) {
    let _hogs = hogs(4, Hog::idle);
    assert_no_miss(&frames(15, ms(12)));
}

fn another_session_has_one_share_for_all_its_hogs(lab: &Lab) {
    if lab.role.is_some() {
        nix::unistd::setsid().unwrap();
        let _hogs = hogs(16, |hog| hog);
        return sleep(Span::secs(10));
    }
    assert_eq!(fs::read_to_string("/proc/sys/kernel/sched_autogroup_enabled").unwrap(), "1\n");
    let _other = Process::spawn(&mut lab.in_role("session"));
    sleep(ms(150));
    assert_no_miss(&frames(15, ms(6)));
}

/// Each CPU is a domain. Weights that never left theirs could not give these shares.
fn weights_hold_across_domains(lab: &Lab) {
    let _scheduler = Scheduler::start(lab, &["--domains", "0:1"]);
    for (levels, weights) in [([0, 0, 0], [1.0; 3]), ([0, 0, 5], [1024.0, 1024.0, 335.0])] {
        let stage = Stage::default();
        let hogs = levels.map(|level| stage.hog("hog").nice(level));
        let times = cpu_times(hogs.each_ref(), stage.go() + ms(50), ms(400));
        crate::untagged::assert_shared_by_weight(times, weights);
    }
}

/// What CPU 1 asks of schedutil during `scene`, out of 1024. The lab has no governor to hear it.
fn speeds_asked(scene: impl FnOnce()) -> Vec<u32> {
    let write =
        |file: &str, text: &str| fs::write(format!("/sys/kernel/tracing/{file}"), text).unwrap();
    write("kprobe_events", "p:speed scx_bpf_cpuperf_set cpu=$arg1:s32 speed=$arg2:u32");
    write("trace", "");
    write("events/kprobes/speed/enable", "1");
    scene();
    write("events/kprobes/speed/enable", "0");
    let trace = fs::read_to_string("/sys/kernel/tracing/trace").unwrap();
    write("kprobe_events", "");
    trace.lines().filter_map(|line| line.split_once(" cpu=1 speed=")?.1.parse().ok()).collect()
}

fn only_jobs_and_busy_cpus_ask_for_full_speed(_: &Lab) {
    let on_cpu_1 = |work: Span| {
        pin(0, "1");
        frames(12, work);
        pin(0, "0");
    };
    // The last test's jobs are forgotten.
    sleep(Span::secs(1));
    let light = speeds_asked(|| on_cpu_1(ms(1)));
    assert!(light.last().is_some_and(|speed| (20..200).contains(speed)), "{light:?}");
    let busy_and_then_idle = speeds_asked(|| {
        on_cpu_1(ms(17));
        let _elsewhere = hogs(1, |hog| hog.on("0"));
        let _above = AboveJobs::enter();
        sleep(ms(120));
    });
    let (most, last) = (busy_and_then_idle.iter().max(), busy_and_then_idle.last());
    assert!(most > Some(&950) && last <= Some(&128), "{busy_and_then_idle:?}");
    let with_job = speeds_asked(|| {
        let stage = Stage::default();
        let job = stage.periodic("job", tag(1, 20, 20), ms(0), 5).on("1");
        stage.go();
        job.join();
    });
    let mut since_job = with_job.iter().skip_while(|&&speed| speed != 1024).peekable();
    assert!(since_job.peek().is_some() && since_job.all(|&speed| speed == 1024), "{with_job:?}");
}
