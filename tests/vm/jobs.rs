//! From threads to jobs: how the scheduler tells where one job ends and the next begins.
//!
//! Most of these run under `llzl` beside [`Stage::lax_jobs`]. A job then starts exactly at what the
//! scheduler takes for its zero laxity, so a wrong deadline shows.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, mpsc};

use nix::sys::eventfd::EventFd;
use nix::sys::prctl::set_timerslack;
use scx_llzl::clock::{burn, burn_while, now, sleep_until};
use scx_llzl::tag::{Tag, Tid};
use scx_llzl::time::{Instant, Span};
use scx_llzl::trace::Event;

use crate::harness::{Lab, Test};
use crate::support::{
    AboveJobs, DEFAULTS, Job, PLAIN_LLZL, Stage, assert_no_miss, cpu_times, latency, lax, listed,
    margin, ms, shared_trace_since, tag, tolerance, wishing,
};
use crate::test;

pub fn tests() -> Vec<Test> {
    let exact = [
        test!(in_phase_after_a_jittery_wake_up),
        test!(in_phase_after_a_late_job),
        test!(in_phase_after_a_skipped_sleep),
        test!(each_futex_event_has_a_fresh_deadline),
        test!(each_eventfd_event_has_a_fresh_deadline),
        test!(each_socket_event_has_a_fresh_deadline),
        test!(a_blocked_job_keeps_its_deadline_and_remaining_wcet),
    ];
    let defaults = [
        test!(each_event_of_a_burst_is_a_job),
        test!(yield_ends_the_job_until_the_next_period).in_short_set(),
        test!(a_thread_that_never_sleeps_gets_its_bandwidth_as_jobs),
        test!(a_thread_that_never_sleeps_gets_the_rest_as_ordinary_work),
    ];
    let exact = exact.map(|test| test.shared(PLAIN_LLZL)).into_iter();
    let on_each = exact.chain(defaults.map(|test| test.shared(DEFAULTS))).map(Test::everywhere);
    on_each.chain([test!(a_very_short_job_can_save_two_margins).shared(DEFAULTS)]).collect()
}

const PERIODIC: Tag = tag(6, 16, 16);
const WORK: Span = ms(3);

/// Runs ten periods, with `disturb` at the start of the second. It is given that period's release.
fn assert_recovers_its_phase(disturb: fn(Instant)) {
    let stage = Stage::default();
    let _lax = stage.lax_jobs(ms(0), PERIODIC.period * 10 + ms(5));
    let one = move |start, index| {
        let release = start + PERIODIC.period * index;
        if index == 1 {
            disturb(release);
        }
        Job::run(release, PERIODIC.deadline, WORK)
    };
    let all = move |start| (0..10).map(|index| one(start, index)).collect::<Vec<_>>();
    let periodic = stage.thread_after("periodic", ms(5), all).tagged(PERIODIC);
    let (tid, _, jobs) = (periodic.tid, stage.go(), periodic.join());
    assert_no_miss(&jobs[..1]);
    // The second job is the disturbed one, and the third may begin late for that.
    assert_run_at_zero_laxity(tid, &jobs[3..], PERIODIC);
}

/// The scheduler's deadlines were neither later than the thread's own, nor earlier.
#[track_caller]
fn assert_run_at_zero_laxity(thread: Tid, jobs: &[Job], tag: Tag) {
    assert_no_miss(jobs);
    let records = shared_trace_since(jobs[0].release);
    for job in jobs {
        let its = records.iter().filter(|it| (job.release..job.start()).contains(&it.time));
        let (mut dated, mut was_handed_a_cpu) = (None, false);
        for record in its.filter(|record| record.event.tid() == Some(thread)) {
            match record.event {
                Event::Release { deadline, .. } => dated = Some(deadline - job.deadline),
                // The CPU has come back from a higher class, or from untagged work's turn.
                Event::Assign { .. } => was_handed_a_cpu = true,
                _ => {}
            }
        }
        let is_right = dated.is_some_and(|error| (Span::ZERO..latency()).contains(&error));
        assert!(is_right, "its deadline is out by {dated:?}: {job:?}");
        let waited = job.wait() >= tag.deadline - tag.wcet - latency();
        assert!(waited || was_handed_a_cpu, "it preempted too early: {job:?}");
    }
}

/// Keeps the CPU until `end`.
fn spin_until(end: Instant) {
    burn_while(Span::LONGEST, |time| time < end);
}

fn in_phase_after_a_jittery_wake_up(_: &Lab) {
    // Late enough that the job, run at its zero laxity, would end in the next period.
    assert_recovers_its_phase(|release| sleep_until(release + ms(4)));
    assert_recovers_its_phase(|release| {
        set_timerslack(4_000_000).unwrap();
        sleep_until(release);
        set_timerslack(1).unwrap();
    });
}

fn in_phase_after_a_late_job(_: &Lab) {
    assert_recovers_its_phase(|release| {
        sleep_until(release);
        burn(PERIODIC.wcet);
    });
}

fn in_phase_after_a_skipped_sleep(_: &Lab) {
    assert_recovers_its_phase(spin_until);
}

fn each_futex_event_has_a_fresh_deadline(_: &Lab) {
    let (sender, receiver) = mpsc::channel();
    assert_fresh_deadlines(move || sender.send(()).unwrap(), move || receiver.recv().unwrap());
}

fn each_eventfd_event_has_a_fresh_deadline(_: &Lab) {
    let sender = Arc::new(EventFd::new().unwrap());
    let receiver = sender.clone();
    assert_fresh_deadlines(
        move || assert_eq!(sender.write(1), Ok(8)),
        move || assert_eq!(receiver.read(), Ok(1)),
    );
}

fn each_socket_event_has_a_fresh_deadline(_: &Lab) {
    let (mut sender, mut receiver) = UnixStream::pair().unwrap();
    assert_fresh_deadlines(
        move || sender.write_all(b"x").unwrap(),
        move || receiver.read_exact(&mut [0]).unwrap(),
    );
}

fn assert_fresh_deadlines(
    mut send: impl FnMut() + Send + 'static,
    mut receive: impl FnMut() + Send + 'static,
) {
    const HANDLER: Tag = tag(4, 9, 10);
    // On no grid, and never closer than the period.
    const EVENTS: [i64; 5] = [15, 26, 43, 56, 81];
    const SENDER_DELAY: Span = ms(2);
    let stage = Stage::default();
    let _lax = stage.hog("lax").tagged(lax(ms(100)));
    let send_all = move |began: Instant| {
        let start = began - SENDER_DELAY;
        for time in EVENTS {
            spin_until(start + ms(time));
            send();
        }
        spin_until(start + ms(90));
    };
    let handle_all = move |start| {
        EVENTS.map(|time| {
            receive();
            Job::run(start + ms(time), HANDLER.deadline, ms(2))
        })
    };
    let handler = stage.thread("handler", handle_all).tagged(HANDLER);
    // It has less laxity than the other lax job, so it is never the victim and sends on time.
    stage.thread_after("sender", SENDER_DELAY, send_all).tagged(lax(ms(50)));
    let (tid, _, jobs) = (handler.tid, stage.go(), handler.join());
    assert_run_at_zero_laxity(tid, &jobs, HANDLER);
}

fn a_blocked_job_keeps_its_deadline_and_remaining_wcet(_: &Lab) {
    const BLOCKING: Tag = tag(10, 40, 40);
    let stage = Stage::default();
    let lock = Arc::new(Mutex::new(()));
    let held = lock.clone();
    let hold = move |start| {
        let guard = held.lock().unwrap();
        spin_until(start + ms(9));
        drop(guard);
        spin_until(start + ms(45));
    };
    stage.thread("holder", hold).tagged(lax(ms(45)));
    let halves = move |start| {
        let first = Job::run(start, BLOCKING.deadline, ms(5));
        drop(lock.lock().unwrap());
        [first, Job::run(start, BLOCKING.deadline, ms(3))]
    };
    let blocking = stage.thread_after("blocking", ms(2), halves).tagged(BLOCKING);
    // This takes the CPU that it leaves.
    let _lax = stage.hog_after("lax", ms(4)).tagged(lax(ms(45)));
    stage.go();
    let jobs @ [_, second] = &blocking.join();
    assert_no_miss(jobs);
    let zero_laxity = BLOCKING.deadline - (BLOCKING.wcet - ms(5)) - latency();
    assert!(second.wait() >= zero_laxity, "it resumed before its zero laxity: {jobs:#?}");
}

/// Events come five at a time, 2 ms apart, to a thread whose period is 10 ms.
fn each_event_of_a_burst_is_a_job(_: &Lab) {
    const HANDLER: Tag = tag(4, 10, 10);
    const EVENTS: i64 = 15;
    let stage = Stage::default();
    let (sender, receiver) = mpsc::channel();
    let handle = move |_| {
        let handle = |()| burn(Span::micros(300));
        receiver.iter().for_each(handle);
    };
    let handler = stage.thread("handler", handle).tagged(HANDLER);
    let _above = AboveJobs::enter();
    let start = stage.go();
    sleep_until(start + ms(5));
    let before = listed(handler.tid).jobs;
    for event in 0..EVENTS {
        sleep_until(start + ms(20) + ms(30) * (event / 5) + ms(2) * (event % 5));
        sender.send(()).unwrap();
    }
    sleep_until(now() + ms(5));
    let counted = listed(handler.tid);
    assert_eq!(
        (counted.jobs - before, counted.missed.known(), counted.overruns),
        (EVENTS as u64, Some(0), 0)
    );
}

fn yield_ends_the_job_until_the_next_period(_: &Lab) {
    const YIELDING: Tag = tag(4, 8, 10);
    let stage = Stage::default();
    let starts = |_| {
        [(); 8].map(|()| {
            let start = now();
            burn(ms(1));
            std::thread::yield_now();
            start
        })
    };
    let worker = stage.thread("yielding", starts).tagged(YIELDING);
    let first = stage.go();
    for (index, start) in (0..).zip(worker.join()) {
        let wait = start - (first + YIELDING.period * index);
        assert!(
            Span::ZERO <= wait && wait <= tolerance(),
            "job {index} began {wait} off its period"
        );
    }
}

/// With half a WCET saved, the long job would end as untagged work, which the lax jobs leave no CPU.
fn a_very_short_job_can_save_two_margins(_: &Lab) {
    let short = Tag { wcet: margin() * 2, ..tag(0, 10, 10) };
    let stage = Stage::default();
    let _lax = stage.lax_jobs(ms(0), ms(70));
    let job = move |start, index| {
        let work = short.wcet * if index == 4 { 16 } else { 2 } / 10;
        Job::run(start + short.period * index, short.deadline, work)
    };
    let worker = stage.thread("short", move |start| [0, 1, 2, 3, 4].map(|index| job(start, index)));
    let worker = worker.wishing(short, wishing(|it| it.allowance = Some(Span::ZERO)));
    stage.go();
    assert_no_miss(&worker.join());
}

const GREEDY: Tag = tag(3, 10, 10);
/// Short enough that untagged work's share does not come into it.
const LENGTH: Span = ms(80);

fn a_thread_that_never_sleeps_gets_its_bandwidth_as_jobs(_: &Lab) {
    let stage = Stage::default();
    let _lax = stage.lax_jobs(ms(0), LENGTH + ms(10));
    let greedy = stage.hog_after("greedy", ms(2)).tagged(GREEDY);
    let [used] = cpu_times([&greedy], stage.go() + ms(1), LENGTH + ms(1));
    let periods = LENGTH.0 / GREEDY.period.0;
    let error = used / periods - GREEDY.wcet;
    assert!(-latency() <= error && error <= latency(), "it had {used} in {periods} periods");
    assert!(listed(greedy.tid).overruns >= periods as u64 - 1, "{:?}", listed(greedy.tid));
}

fn a_thread_that_never_sleeps_gets_the_rest_as_ordinary_work(_: &Lab) {
    let stage = Stage::default();
    let greedy = stage.hog("greedy").on("1").tagged(GREEDY);
    let [used] = cpu_times([&greedy], stage.go(), LENGTH);
    // In each period it goes from job to ordinary work and back.
    let lost = tolerance() * (LENGTH.0 / GREEDY.period.0);
    assert!(used >= LENGTH - lost, "it had {used} of {LENGTH} on a CPU that nobody wanted");
}
