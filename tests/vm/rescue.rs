//! Ordinary threads under a real-time one that never sleeps keep their 5%, and gain nothing else.

use std::process::Command;

use scx_llzl::clock::{burn, now, sleep_until};
use scx_llzl::runtime::thread::{self, Thread};
use scx_llzl::sys::sched::{Class, set_class};
use scx_llzl::time::Span;

use crate::harness::{Kernel, Lab, Test};
use crate::support::{
    DEFAULTS, Process, QUICK_WATCHDOG, Scheduler, Stage, Worker, cpu_times, ms, pin, sleep,
    thread_time, within,
};
use crate::test;

pub fn tests() -> Vec<Test> {
    let for_long = test!(forks_under_a_spinner_outlast_the_watchdog).may_log(QUICK_WATCHDOG);
    vec![
        test!(pinned_threads_keep_their_part_and_their_class)
            .and_long()
            .both_engines()
            .shared(DEFAULTS),
        test!(threads_that_take_turns_and_leave_gaps_are_paused_too).shared(DEFAULTS),
        test!(a_thread_that_rises_as_it_runs_is_paused_too)
            .and_long()
            .everywhere()
            .shared(DEFAULTS),
        // Under such a spinner PREEMPT_RT ends no grace period of RCU, and so loads nothing.
        test!(a_spinner_from_before_the_load_is_paused_too)
            .long()
            .kernels(&[Kernel::V6_12, Kernel::Latest])
            .both_engines(),
        test!(spinners_on_every_cpu_hang_nothing).shared(DEFAULTS),
        test!(a_spinner_loses_only_what_is_needed).shared(DEFAULTS),
        test!(timers_under_a_spinner_expire_at_little_cost).kernels(&[Kernel::Rt]).shared(DEFAULTS),
        test!(a_spinner_below_the_timers_is_never_paused)
            .kernels(&[Kernel::Rt])
            .long()
            .shared(DEFAULTS),
        // From Linux 7.0 the kernel keeps that time itself, and nothing is paused.
        test!(a_paused_spinner_outlives_the_agent).kernels(&[Kernel::V6_12]).long(),
        for_long.long().all_kernels().on_every_series(),
    ]
}

/// A program that is about to be busy for good, at the highest priority.
fn spinner(cpu: &str) -> Process {
    let spinner = Process::spawn(Command::new("sh").args(["-c", "sleep 0.1; while :; do :; done"]));
    sleep(ms(50));
    pin(spinner.tid(), cpu);
    set_class(spinner.tid(), Class::Fifo(99)).unwrap();
    spinner
}

/// A user's shell on CPU 1. Any child that finds itself in a real-time class stays.
fn forking_user() -> Process {
    let child = r#"read -r l </proc/self/stat; set -- $l; [ "${41}" = 0 ] || exec sleep 100"#;
    let mut command = Command::new("taskset");
    command.args(["2", "setpriv", "--reuid", "1000", "--regid", "1000", "--clear-groups"]);
    Process::spawn(command.args(["sh", "-c", &format!("while :; do ({child}) & (:); done")]))
}

#[track_caller]
fn assert_the_user_gained_nothing() {
    let is_users = |thread: &Thread| thread.credentials().is_ok_and(|it| it.real_uid == 1000);
    let threads = Vec::from_iter(thread::all().filter(is_users));
    let has_gained = |thread: &Thread| thread.policy != 0 || thread.name == "sleep";
    assert!(!threads.is_empty() && !threads.iter().any(has_gained), "{threads:#?}");
}

fn pinned_threads_keep_their_part_and_their_class(_: &Lab) {
    pin(0, "0");
    let (_user, spinner) = (forking_user(), spinner("1"));
    sleep(ms(500));
    let (before, length) = (thread_time(spinner.tid()), Span::secs(2));
    sleep(length);
    let left = 1.0 - (thread_time(spinner.tid()) - before).ratio(length);
    assert!((0.045..0.06).contains(&left), "the spinner left {left:.3} of its CPU");
    assert_eq!(Thread::open(spinner.tid()).unwrap().policy, libc::SCHED_FIFO);
    assert_the_user_gained_nothing();
}

fn forks_under_a_spinner_outlast_the_watchdog(lab: &Lab) {
    let scheduler = Scheduler::start_watched(lab, Span::secs(5));
    pin(0, "0");
    let stage = Stage::default();
    let hog = stage.hog("hog").on("1");
    let (users, spinner) = ([(); 4].map(|()| forking_user()), spinner("1"));
    let [had] = cpu_times([&hog], stage.go() + ms(500), Span::secs(9));
    assert!(had > Span::ZERO);
    assert_the_user_gained_nothing();
    drop((spinner, users));
    scheduler.stop();
}

/// On PREEMPT_RT an ordinary thread's timer expires in a SCHED_FIFO 1 thread, as the watchdog's does.
fn timers_under_a_spinner_expire_at_little_cost(_: &Lab) {
    pin(0, "0");
    let stage = Stage::default();
    let sleeper = stage.thread_after("sleeper", ms(200), |due| now() - due).on("1");
    stage.go();
    let spinner = spinner("1");
    // Its timer stays where it is.
    pin(sleeper.tid, "0");
    sleep(ms(100));
    let (before, began) = (thread_time(spinner.tid()), now());
    let late = sleeper.join();
    let lost = now() - began - (thread_time(spinner.tid()) - before);
    println!("the timer was {late} late, and the spinner lost {lost}");
    assert!((ms(300)..ms(1600)).contains(&late) && lost < ms(10));
}

/// Another waits behind it all the time, as under the kernel's own scheduler.
fn a_spinner_below_the_timers_is_never_paused(_: &Lab) {
    pin(0, "0");
    let timers = thread::all().find(|thread| thread.name == "ktimers/1").unwrap().tid;
    set_class(timers, Class::Fifo(99)).unwrap();
    let spinners = [50, 40].map(|priority| {
        let spinner = spinner("1");
        set_class(spinner.tid(), Class::Fifo(priority)).unwrap();
        spinner
    });
    sleep(ms(200));
    let before = thread_time(spinners[1].tid());
    sleep(Span::secs(2));
    let had = thread_time(spinners[1].tid()) - before;
    drop(spinners);
    set_class(timers, Class::Fifo(1)).unwrap();
    assert_eq!(had, Span::ZERO, "the lower one ran");
}

/// No one thread holds the CPU, and it is free for a moment every few milliseconds.
fn threads_that_take_turns_and_leave_gaps_are_paused_too(lab: &Lab) {
    if lab.role.is_some() {
        let stage = Stage::default();
        let work = |start| {
            for cycle in 0.. {
                sleep_until(start + ms(6) * cycle);
                burn(Span::micros(1970));
            }
        };
        let threads = [1, 2, 3]
            .map(|priority| stage.thread("fifo", work).on("1").in_class(Class::Fifo(priority)));
        stage.go();
        return threads.into_iter().for_each(Worker::join);
    }
    pin(0, "0");
    let threads = Process::spawn(&mut lab.in_role("fifo"));
    // What a hog had while they were starting could count towards its first second.
    assert!(within(Span::secs(2), || thread_time(threads.tid()) > ms(100)));
    assert_a_hog_gets_its_part_of_cpu_1(ms(300));
}

#[track_caller]
fn assert_a_hog_gets_its_part_of_cpu_1(after: Span) {
    let stage = Stage::default();
    let hog = stage.hog("hog").on("1");
    let [had] = cpu_times([&hog], stage.go() + after, Span::secs(1));
    assert!((ms(40)..ms(70)).contains(&had), "ordinary work had {had} in a second");
}

/// Its CPU never switches to a real-time thread.
fn a_thread_that_rises_as_it_runs_is_paused_too(_: &Lab) {
    pin(0, "0");
    let script = "sleep 0.1; exec chrt -f 99 sh -c 'while :; do :; done'";
    let _spinner = Process::spawn(Command::new("taskset").args(["2", "sh", "-c", script]));
    assert_a_hog_gets_its_part_of_cpu_1(ms(300));
}

fn a_spinner_from_before_the_load_is_paused_too(lab: &Lab) {
    pin(0, "0");
    let spinner = spinner("1");
    let scheduler = Scheduler::start(lab, &[]);
    assert_a_hog_gets_its_part_of_cpu_1(ms(1500));
    // The kernel's own threads must get past it for the unload to end.
    scheduler.stop();
    drop(spinner);
}

/// This thread can end them only if it gets a CPU.
fn spinners_on_every_cpu_hang_nothing(_: &Lab) {
    let mut spinners = ["0", "1"].map(|cpu| {
        let script = "sleep 0.2; while :; do :; done";
        Process::spawn(
            Command::new("taskset").args(["-c", cpu, "chrt", "-f", "99", "sh", "-c", script]),
        )
    });
    let due = now() + ms(300);
    sleep_until(due);
    let late = now() - due;
    spinners.iter_mut().for_each(|spinner| spinner.0.kill().unwrap());
    assert!((ms(500)..ms(1100)).contains(&late), "this thread waited for {late}");
}

fn a_spinner_loses_only_what_is_needed(_: &Lab) {
    pin(0, "0");
    let (stage, spinner) = (Stage::default(), spinner("1"));
    let brief = stage.thread_after("brief", ms(100), |start| now() - start).on("1");
    sleep_until(stage.go() + ms(90));
    let (before, began) = (thread_time(spinner.tid()), now());
    let waited = brief.join();
    sleep(ms(60));
    let lost = now() - began - (thread_time(spinner.tid()) - before);
    assert!(waited < Span::secs(1) && lost < ms(10), "it lost {lost} to a wait of {waited}");
}

fn a_paused_spinner_outlives_the_agent(lab: &Lab) {
    let scheduler = Scheduler::start(lab, &[]);
    pin(0, "0");
    let (_user, spinner) = (forking_user(), spinner("1"));
    let process = procfs::process::Process::new(spinner.tid()).unwrap();
    let state = || process.stat().unwrap().state;
    assert!(crate::support::within(Span::secs(2), || state() == 't'), "it was never paused");
    scheduler.signal(nix::sys::signal::Signal::SIGKILL);
    assert!(crate::support::within(ms(40), || state() == 'R'));
    assert_eq!(Thread::open(spinner.tid()).unwrap().policy, libc::SCHED_FIFO);
}
