//! Jobs, untagged work and the kernel's own classes do each other no harm.

use std::fs;
use std::net::UdpSocket;

use nix::time::ClockId;
use nix::unistd::Pid;
use scx_llzl::clock::{burn, now, sleep_until};
use scx_llzl::runtime::thread::{self, Thread};
use scx_llzl::sys::sched::{Class, THIS_THREAD, set_class};
use scx_llzl::tag::Tag;
use scx_llzl::time::Span;

use crate::harness::{Kernel, Lab, Test};
use crate::support::{
    AboveJobs, DEFAULTS, Job, PLAIN_LLZL, QUICK_WATCHDOG, Scheduler, Stage, Worker, assert_no_miss,
    cpu_times, latency, lax, listed, llzl, ms, pin, sh, tag, this_cpu, thread_time, tolerance,
    wishing,
};
use crate::test;

pub fn tests() -> Vec<Test> {
    let on_each = [
        test!(greedy_threads_cost_no_deadline).in_short_set().on_every_series(),
        test!(full_load_leaves_untagged_work_its_share).in_short_set(),
        test!(idle_time_pays_off_what_untagged_work_was_owed).in_short_set(),
        test!(a_job_with_no_time_to_spare_leaves_untagged_work_its_share).and_long(),
        test!(a_very_long_entitled_job_starves_nothing).long(),
        test!(an_owed_turn_costs_no_guaranteed_deadline).long(),
        test!(full_load_holds_up_no_kernel_thread),
        test!(jobs_avoid_a_fifo_hog),
        test!(fifo_threads_on_every_cpu_are_not_held_up),
        test!(jobs_follow_a_running_thread_into_fifo_and_out).in_short_set().on_every_series(),
        test!(a_job_moves_off_a_cpu_that_fifo_takes).in_short_set().on_every_series(),
        test!(a_job_moves_off_a_cpu_that_sched_deadline_takes),
    ];
    let mut tests = vec![test!(full_load_leaves_a_shell_usable).both_engines()];
    tests.extend(on_each.map(Test::everywhere));
    let shared = tests.into_iter().map(|test| test.shared(DEFAULTS));
    let others = [
        test!(full_load_never_sets_off_the_watchdog).both_engines().may_log(QUICK_WATCHDOG),
        test!(a_job_pays_for_the_soft_interrupts_that_it_raises)
            .kernels(&[Kernel::Latest])
            .shared(DEFAULTS),
        // `llzl-plus` would let a job go on with what earlier ones saved.
        test!(a_timer_ends_an_overrun).everywhere().shared(PLAIN_LLZL),
    ];
    let tickless = [test!(a_tickless_cpu_keeps_budgets_and_the_untagged_share)].map(|test| {
        test.kernels(&[Kernel::Bare, Kernel::Latest]).boot_options("nohz_full=1").long()
    });
    shared.chain(others).chain(tickless.map(|test| test.shared(DEFAULTS))).collect()
}

/// CPU 0 runs up a debt, and is idle once a higher class has given it back.
fn idle_time_pays_off_what_untagged_work_was_owed(_: &Lab) {
    let stage = Stage::default();
    let _lax = [stage.lax_jobs(ms(0), ms(140)), stage.lax_jobs(ms(160), ms(70))];
    stage.thread_after("fifo", ms(139), |_| burn(ms(4))).on("0").in_class(Class::Fifo(1));
    let hog = stage.hog_after("hog", ms(165)).on("0");
    let [had] = cpu_times([&hog], stage.go() + ms(162), ms(60));
    assert!(had < ms(1), "untagged work had {had}, as if jobs had never paused");
}

/// Untagged work comes when it can be put off no longer, and when the last of three jobs cannot either.
fn an_owed_turn_costs_no_guaranteed_deadline(_: &Lab) {
    let wishes = wishing(|it| (it.guarantee, it.trusted) = (true, true));
    for arrival in [286, 289, 292, 295] {
        let stage = Stage::default();
        let _lax = stage.lax_jobs(ms(0), ms(305));
        let _hogs = ["0", "1"].map(|cpu| stage.hog_after("hog", ms(arrival)).on(cpu));
        let job = |start| Job::run(start, ms(100), Span::micros(9500));
        let short =
            || stage.thread_after("short", ms(200), job).wishing(tag(10, 100, 1000), wishes);
        let shorts = [short(), short(), short()];
        stage.go();
        assert_no_miss(&shorts.map(Worker::join));
    }
}

fn greedy_threads_cost_no_deadline(_: &Lab) {
    let stage = Stage::default();
    let never_sleeps = stage.hog("never-sleeps").tagged(tag(1, 3, 3));
    let overrun = |start| (0..8).for_each(|n| drop(Job::run(start + ms(20) * n, ms(20), ms(12))));
    let overruns = stage.thread("overruns", overrun).tagged(tag(2, 20, 20));
    let honest = [(8, 20), (5, 10), (10, 40)].map(|(wcet, period)| {
        stage.periodic("honest", tag(wcet, period, period), ms(0), 160 / period)
    });
    let untagged = stage.hog("untagged");
    let [had] = cpu_times([&untagged], stage.go(), ms(160));
    honest.into_iter().for_each(|worker| assert_no_miss(&worker.join()));
    assert!(had > ms(10), "untagged work had {had}");
    let counted = listed(never_sleeps.tid).overruns;
    assert!(counted >= 40, "{counted} overruns were counted in 53 periods");
    let shown = llzl(&["list"]).success();
    assert!(shown.contains("never-sleeps") && shown.contains("overruns"), "{shown}");
    drop((never_sleeps, untagged));
    overruns.join();
}

/// A tick would end these turns anywhere in the next 1 or 4 ms. The short deadline keeps each apart from the next.
fn a_timer_ends_an_overrun(_: &Lab) {
    let greedy = Tag { wcet: Span::micros(2300), ..tag(0, 9, 11) };
    let stage = Stage::default();
    let _lax = stage.lax_jobs(ms(0), ms(80));
    let work = |start| Job::run(start, Span::LONGEST, ms(14));
    let overruns = stage.thread_after("overruns", ms(2), work).tagged(greedy);
    stage.go();
    let turns: Vec<Span> = overruns.join().turns.iter().map(|turn| turn.end - turn.start).collect();
    assert!(
        turns.len() >= 5 && turns.iter().all(|&turn| turn <= greedy.wcet + latency()),
        "{turns:?}"
    );
}

/// Most of the work of a packet over loopback is done in one.
fn a_job_pays_for_the_soft_interrupts_that_it_raises(_: &Lab) {
    sh("ip link set lo up").success();
    let (stage, socket) = (Stage::default(), UdpSocket::bind("127.0.0.1:0").unwrap());
    socket.connect(socket.local_addr().unwrap()).unwrap();
    let flood = move |start| {
        while now() < start + ms(60) {
            socket.send(b"!").unwrap();
        }
    };
    let _lax = stage.lax_jobs(ms(0), ms(70));
    let sender = stage.thread_after("sender", ms(2), flood).tagged(tag(10, 20, 1000));
    let _above = AboveJobs::enter();
    sleep_until(stage.go() + ms(50));
    // It may go on with what its bucket holds, and its clock counts the tick too.
    let had = thread_time(sender.tid);
    assert!((ms(10)..ms(16) + tolerance()).contains(&had), "it had {had}");
}

fn full_load_leaves_untagged_work_its_share(_: &Lab) {
    let stage = Stage::default();
    let _lax = stage.lax_jobs(ms(0), ms(600));
    let hogs = ["0", "1"].map(|cpu| stage.hog("hog").on(cpu));
    // The share begins after about 100 ms of jobs on end.
    let shares =
        cpu_times(hogs.each_ref(), stage.go() + ms(150), ms(400)).map(|t| t.ratio(ms(400)));
    println!("untagged work had {shares:.3?} of each CPU");
    // The window holds 20 to 22 turns of 1 ms, and a switch moves each turn's start and end.
    let error = latency().ratio(ms(2));
    assert!(
        shares.iter().all(|share| (0.05 * (1.0 - error)..0.055 * (1.0 + error)).contains(share))
    );
}

/// Untagged work's part of CPU 1 in the 200 ms from `delay`, beside one job that goes on throughout.
fn share_beside(tag: Tag, delay: Span) -> f64 {
    let stage = Stage::default();
    let (_job, hog) = (stage.hog("job").on("1").tagged(tag), stage.hog("hog").on("1"));
    let [had] = cpu_times([&hog], stage.go() + delay, ms(200));
    had.ratio(ms(200))
}

/// It has too little laxity for a lane.
fn a_job_with_no_time_to_spare_leaves_untagged_work_its_share(_: &Lab) {
    let share = share_beside(tag(500, 503, 5000), ms(230));
    assert!(share > 0.025, "untagged work had {share:.3}");
}

/// The job's allowance pays for the first turns. Then each CPU of two has half as many.
fn a_very_long_entitled_job_starves_nothing(_: &Lab) {
    let share = share_beside(tag(9440, 10_000, 20_000), ms(500));
    assert!((0.012..0.04).contains(&share), "untagged work had {share:.3}");
}

/// Each job wakes on the idle CPU, and nothing else wakes there that would start its tick again.
fn a_tickless_cpu_keeps_budgets_and_the_untagged_share(_: &Lab) {
    pin(0, "0");
    let stage = Stage::default();
    let overruns = stage.hog_after("overruns", ms(20)).on("1").tagged(tag(5, 1000, 1000));
    sleep_until(stage.go() + ms(40));
    assert_eq!(listed(overruns.tid).overruns, 1);
    drop(overruns);

    let stage = Stage::default();
    let _job = stage.hog_after("job", ms(20)).on("1").tagged(lax(ms(600)));
    let hog = stage.hog_after("hog", ms(10)).on("1");
    let [had] = cpu_times([&hog], stage.go() + ms(170), ms(400));
    assert!((0.04..0.065).contains(&had.ratio(ms(400))), "untagged work had {had}");
}

fn full_load_holds_up_no_kernel_thread(_: &Lab) {
    let is_worker = |thread: &Thread| thread.name.starts_with("kworker/");
    let clock_of = |thread: Thread| ClockId::pid_cpu_clock_id(Pid::from_raw(thread.tid)).ok();
    let clocks: Vec<_> = thread::all().filter(is_worker).filter_map(clock_of).collect();
    let work = || -> Span {
        let times = clocks.iter().filter_map(|clock| clock.now().ok());
        times.map(|time| Span::secs(time.tv_sec()) + Span(time.tv_nsec())).sum()
    };
    let (stage, tolerance) = (Stage::default(), tolerance());
    let _lax = stage.lax_jobs(ms(0), ms(60));
    let _above = AboveJobs::enter();
    let start = stage.go();
    for round in 1..=4 {
        sleep_until(start + ms(10) * round);
        let (worked, before) = (work(), now());
        // This waits for a kernel worker on each CPU.
        fs::write("/proc/sys/vm/stat_refresh", "1").unwrap();
        let took = now() - before;
        // One that a job cuts off gets 100 µs more at each tick, which is up to 4 ms away. Two are
        // enough for this work, but the kernel may have queued some of its own ahead of it.
        let work = work() - worked;
        let ticks = (work.0 / Span::micros(100).0).max(2);
        assert!(took <= ms(4) * ticks + tolerance, "the kernel's workers took {took} for {work}");
    }
}

fn full_load_leaves_a_shell_usable(_: &Lab) {
    let stage = Stage::default();
    let _lax = stage.lax_jobs(ms(0), Span::secs(3));
    let start = stage.go();
    sleep_until(start + ms(1));
    assert_eq!(sh("echo one two | wc -w").success().trim(), "2");
    let took = now() - start;
    println!("a pipeline took {took}");
    assert!(took < Span::secs(1));
}

/// Lasts longer than the watchdog's time-out. The harness fails a test whose scheduler is ejected.
fn full_load_never_sets_off_the_watchdog(lab: &Lab) {
    let scheduler = Scheduler::start_watched(lab, Span::secs(3));
    // The watchdog looks twice in each time-out.
    let length = Span::secs(5);
    let stage = Stage::default();
    // One CPU is enough to starve a pinned thread, and is half the emulator's work.
    let _job = stage.hog("job").on("1").tagged(tag(60_000, 600_000, 600_000));
    let _rival = stage.hog("rival").on("1").nice(-20);
    let weakest = stage.hog("weakest").on("1").nice(19);
    let [had] = cpu_times([&weakest], stage.go() + ms(500), length);
    assert!(had > Span::ZERO);
    scheduler.stop();
}

fn jobs_avoid_a_fifo_hog(lab: &Lab) {
    // PREEMPT_RT ends an ordinary thread's sleep from ktimers/N, which the hog would starve.
    // docs/scheduler.md tells users to raise it.
    let set_timer_threads = |priority| {
        let timer_threads = thread::all().filter(|thread| thread.name.starts_with("ktimers/"));
        timer_threads.for_each(|thread| set_class(thread.tid, Class::Fifo(priority)).unwrap());
    };
    if lab.kernel == Kernel::Rt {
        set_timer_threads(51);
    }
    let stage = Stage::default();
    let fifo = stage.thread("fifo", |_| burn(ms(110))).on("0").in_class(Class::Fifo(50));
    let workers = [tag(3, 10, 10), tag(7, 20, 20)]
        .map(|tag| stage.periodic("periodic", tag, ms(2), ms(100).0 / tag.period.0));
    stage.go();
    workers.into_iter().for_each(|worker| assert_no_miss(&worker.join()));
    fifo.join();
    if lab.kernel == Kernel::Rt {
        set_timer_threads(1);
    }
}

/// Its CPU does not switch threads at either change.
fn jobs_follow_a_running_thread_into_fifo_and_out(_: &Lab) {
    pin(0, "0");
    let stage = Stage::default();
    let change = |start| {
        for (class, until) in [(Class::Fifo(50), ms(40)), (Class::Ordinary, ms(80))] {
            burn(ms(2));
            set_class(THIS_THREAD, class).unwrap();
            burn(start + until - now());
        }
    };
    let changer = stage.thread("changer", change).on("1");
    // Each sleeps on CPU 0, so that its timer does not disturb CPU 1.
    let job = |cpus: &str, delay| {
        let job = stage.thread("job", move |start| Job::run(start + delay, ms(10), ms(3)));
        (job.on("0").tagged(tag(4, 10, 1000)), cpus.to_owned())
    };
    let jobs = [job("0-1", ms(15)), job("0-1", ms(15)), job("1", ms(55))];
    sleep_until(stage.go() + ms(10));
    jobs.iter().for_each(|(job, cpus)| pin(job.tid, cpus));
    assert_no_miss(&jobs.map(|(job, _)| job.join()));
    changer.join();
}

/// The user engine's agent then has no CPU but theirs, and must not keep taking it.
fn fifo_threads_on_every_cpu_are_not_held_up(_: &Lab) {
    let stage = Stage::default();
    let _lax = stage.lax_jobs(ms(0), ms(40));
    let deadline = ms(10) + tolerance();
    let work = move |start| Job::run(start, deadline, ms(10));
    let fifo = ["0", "1"]
        .map(|cpu| stage.thread_after("fifo", ms(5), work).on(cpu).in_class(Class::Fifo(50)));
    stage.go();
    assert_no_miss(&fifo.map(Worker::join));
}

fn a_job_moves_off_a_cpu_that_fifo_takes(_: &Lab) {
    assert_a_job_moves_off(Class::Fifo(50));
}

fn a_job_moves_off_a_cpu_that_sched_deadline_takes(_: &Lab) {
    assert_a_job_moves_off(Class::Deadline(tag(60, 100, 100)));
}

/// SCHED_DEADLINE threads cannot be pinned, so a job runs on each CPU. The one that loses its CPU
/// must take over the other when that comes free.
fn assert_a_job_moves_off(class: Class) {
    let stage = Stage::default();
    let work = |start| Job::run(start, ms(45), ms(15));
    let jobs = [(); 2].map(|()| stage.thread("job", work).tagged(tag(17, 45, 1000)));
    let intrude = |_| (this_cpu(), burn(ms(50))).0;
    let intruder = stage.thread_after("intruder", ms(5), intrude).in_class(class);
    stage.go();
    let (jobs, taken) = (jobs.map(Worker::join), intruder.join());
    assert_no_miss(&jobs);
    assert!(jobs.iter().any(|job| job.cpus.contains(taken) && job.cpus.len() == 2), "{jobs:#?}");
}
