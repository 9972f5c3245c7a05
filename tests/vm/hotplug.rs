//! CPUs come and go.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::signal::Signal;
use scx_llzl::clock::{now, sleep_until};
use scx_llzl::runtime::Engine;
use scx_llzl::runtime::control::{self, Guarantee, Status};
use scx_llzl::tag::{Tag, Tid};
use scx_llzl::time::Span;

use crate::harness::{Kernel, Lab, Test};
use crate::support::{
    Job, Scheduler, Setting, Stage, Worker, assert_no_miss, assert_paced, beside_the_scheduler,
    cpu_times, listed, ms, pace_while, sh, sleep, tag, unplug, within,
};
use crate::test;

pub fn tests() -> Vec<Test> {
    let tests = [
        test!(jobs_and_pacing_carry_on).and_long().all_kernels(),
        test!(a_cpu_may_go_during_the_load_and_come_back).long().everywhere(),
        // QEMU can unplug a CPU only when they run in parallel, and needs a spare place to plug it in again.
        test!(a_cpu_that_the_vm_gains_runs_jobs)
            .kernels(&[Kernel::Latest])
            .long()
            .both_engines()
            .parallel()
            .cpus("3,maxcpus=4")
            .only_on_amd64()
            .time_limit(Span::secs(300)),
        test!(threads_whose_cpus_have_gone_find_others).long().all_kernels(),
        test!(a_suspend_unloads_nothing).long().kernels(&[Kernel::Latest]).only_on_amd64(),
    ];
    let excused =
        |test: Test| test.may_log("unregistered from the main kernel").may_log("no longer affine");
    tests.map(excused).into()
}

const PACED: Tag = tag(2, 10, 10);

fn loads() -> String {
    fs::read_to_string("/sys/kernel/sched_ext/enable_seq").unwrap()
}

#[track_caller]
fn await_domains(expected: &str) {
    let shown = || {
        let domains = control::status().ok()?.domains;
        Some(Vec::from_iter(domains.iter().map(ToString::to_string)).join(":"))
    };
    assert!(within(Span::secs(15), || shown().is_some_and(|it| it == expected)), "{:?}", shown());
}

fn guarantee(tid: Tid) -> Guarantee {
    control::get(tid).unwrap().unwrap().guarantee
}

/// Each CPU has jobs, a parked thread and queued hogs when it goes. The agent sleeps through one round.
fn jobs_and_pacing_carry_on(lab: &Lab) {
    let scheduler = Scheduler::start(lab, &[]);
    let (loaded, stage, done) = (loads(), Stage::default(), Arc::new(AtomicBool::new(false)));
    let pacers = ["0-1", "1"].map(|cpus| {
        let done = done.clone();
        let pace = move |_| pace_while(|| !done.load(Ordering::Relaxed));
        stage.thread("paced", pace).on(cpus).tagged(PACED)
    });
    let periodic = [(); 2].map(|()| stage.periodic("periodic", tag(5, 40, 40), ms(0), 25));
    let hogs = ["0-1", "1", "1"].map(|cpus| stage.hog("hog").on(cpus));
    sleep_until(stage.go() + ms(50));
    for agent in [Signal::SIGCONT, Signal::SIGSTOP] {
        scheduler.signal(agent);
        let offline = unplug();
        let had = cpu_times(hogs.each_ref(), now(), ms(100));
        assert!(had.iter().all(|&time| time > Span::ZERO), "{had:?}");
        drop(offline);
        sleep(ms(50));
    }
    scheduler.signal(Signal::SIGCONT);
    periodic.into_iter().for_each(|worker| assert_no_miss(&worker.join()));
    done.store(true, Ordering::Relaxed);
    let [free, pinned] = pacers.map(Worker::join);
    assert_paced(&free, PACED.period, 1.0);
    // The kernel frees it from its CPU only after an RCU grace period.
    assert_paced(&pinned, PACED.period, 5.0);
    assert_eq!(loads(), loaded);
    scheduler.stop();
}

fn a_cpu_may_go_during_the_load_and_come_back(lab: &Lab) {
    // By then the CPUs have been counted, and the programs are being verified.
    let unplugging = std::thread::spawn(|| (sleep(ms(700)), unplug(), now()));
    let scheduler = Scheduler::start(lab, &[]);
    let (started, ((), offline, went)) = (now(), unplugging.join().unwrap());
    assert!(went < started);
    await_domains("0");
    let stage = Stage::default();
    let heavy = || stage.periodic("periodic", tag(12, 20, 20), ms(0), 5);
    let first = heavy();
    drop(offline);
    await_domains("0-1");
    let (second, _hogs) = (heavy(), [(); 2].map(|()| stage.hog("hog")));
    assert!([&first, &second].iter().all(|it| guarantee(it.tid) == Guarantee::InForce));
    stage.go();
    assert_no_miss(&[first, second].map(Worker::join).concat());
    let log = scheduler.stop();
    assert_eq!(log.contains("does not enforce cpu.weight or cpu.max"), lab.engine == Engine::User);
}

fn threads_whose_cpus_have_gone_find_others(lab: &Lab) {
    for (flags, without, with) in
        [(["--domains", "0:1"], "0", "0:1"), (["--rt-cpus", "1"], "", "1")]
    {
        let scheduler = Scheduler::start(lab, &flags);
        let (stage, done) = (Stage::default(), Arc::new(AtomicBool::new(false)));
        let spinners = [(); 2].map(|()| stage.hog("spinner").tagged(tag(3, 10, 10)));
        let ended = done.clone();
        let pacer = stage.thread("paced", move |_| pace_while(|| !ended.load(Ordering::Relaxed)));
        let pacer = pacer.tagged(PACED);
        assert!(spinners.iter().any(|it| listed(it.tid).cpus.contains(1)));
        sleep_until(stage.go() + ms(30));
        let offline = unplug();
        await_domains(without);
        assert!(spinners.iter().all(|it| listed(it.tid).cpus.to_string() == without));
        let had = cpu_times(spinners.each_ref(), now(), ms(100));
        assert!(had.iter().all(|&time| time > ms(20)), "{had:?}");
        drop(offline);
        await_domains(with);
        let back = now() + ms(20);
        sleep(ms(250));
        done.store(true, Ordering::Relaxed);
        let cycles = Vec::from_iter(pacer.join().into_iter().filter(|&time| time > back));
        assert_paced(&cycles, PACED.period, 1.0);
        scheduler.stop();
    }
}

/// The kernel's rehearsal of one: it freezes every process and takes all CPUs but one offline.
fn a_suspend_unloads_nothing(lab: &Lab) {
    let scheduler = Scheduler::start(lab, &[]);
    let (loaded, stage) = (loads(), Stage::default());
    let periodic = [(); 2].map(|()| stage.periodic("periodic", tag(12, 20, 20), ms(0), 5));
    let _hogs = [(); 2].map(|()| stage.hog("hog"));
    let before = Stage::default();
    let spinner = before.hog("spinner").tagged(tag(1, 10, 10));
    sleep_until(before.go() + ms(20));
    let _delay = Setting::change("/sys/module/suspend/parameters/pm_test_delay", "0");
    fs::write("/sys/power/pm_test", "processors").unwrap();
    let changes = || fs::read_to_string("/sys/kernel/sched_ext/hotplug_seq").unwrap();
    let changed = changes();
    fs::write("/sys/power/state", "mem").unwrap();
    // The lab's way out for the guest's files does not survive that by itself.
    sh("cd /sys/bus/virtio/drivers/virtio_console && echo virtio0 >unbind && echo virtio0 >bind")
        .success();
    assert_ne!(changes(), changed, "no CPU went offline");
    await_domains("0-1");
    let counted = listed(spinner.tid).jobs;
    sleep(ms(100));
    stage.go();
    assert_no_miss(&periodic.map(Worker::join).concat());
    assert!(listed(spinner.tid).jobs >= counted + 15);
    assert_eq!(loads(), loaded);
    scheduler.stop();
}

/// The emulated firmware offers no CPU that was absent at boot, so one is taken out before the load.
fn a_cpu_that_the_vm_gains_runs_jobs(lab: &Lab) {
    let (folder, patience) = ("/sys/devices/system/cpu/cpu2", Span::secs(60));
    fs::write(format!("{folder}/firmware_node/eject"), "1").unwrap();
    assert!(within(patience, || !fs::exists(folder).unwrap()));
    beside_the_scheduler(lab, &[], || {
        fs::write("/dev/ttyS2", "lab: add CPU 2\n").unwrap();
        assert!(within(patience, || fs::write(format!("{folder}/online"), "1").is_ok()));
        let has_it = |status: Status| status.domains.iter().any(|cpus| cpus.contains(2));
        assert!(within(patience, || control::status().is_ok_and(has_it)));
        let stage = Stage::default();
        let work = move |start| Job::run(start, patience, ms(50));
        let ordinary = stage.thread("ordinary", work).on("2");
        let job = stage.hog("job").on("2").tagged(tag(5, 20, 20));
        stage.go();
        assert_eq!(ordinary.join().cpus.to_string(), "2");
        assert!(within(patience, || listed(job.tid).jobs > 5 && job.cpu_time() > ms(25)));
        assert_eq!(listed(job.tid).cpus.to_string(), "2");
    });
}
