//! What `list` and `report` say of a thread's jobs, beside what the thread saw.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Condvar, Mutex, mpsc};

use scx_llzl::clock::{burn, now, sleep_until};
use scx_llzl::runtime::control::TaggedThread;
use scx_llzl::tag::Tag;
use scx_llzl::time::{Instant, Span};
use scx_llzl::trace::{Reader, Writer};
use serde_json::Value;

use crate::habits::program::interrupt_every;
use crate::harness::{Lab, Test};
use crate::support::{
    AboveJobs, DEFAULTS, Job, PLAIN_LLZL, SHARED_TRACE, Stage, listed, llzl, ms,
    shared_trace_since, sleep, tag, tolerance,
};
use crate::test;

pub fn tests() -> Vec<Test> {
    let counts = [
        test!(a_subscriber_misses_nothing_for_its_jitter),
        test!(signals_add_no_jobs),
        test!(waits_for_a_device_add_no_jobs_and_hide_no_miss),
        test!(a_backlog_has_a_job_for_each_period),
        test!(jobs_that_cannot_be_told_apart_never_show_no_miss),
    ];
    let mut tests = Vec::from(counts.map(|test| test.shared(DEFAULTS).and_long().everywhere()));
    tests.push(test!(a_report_has_the_times_of_a_backlog).shared(PLAIN_LLZL));
    tests
}

const JOBS: i64 = 20;
const LOOP: Tag = tag(4, 10, 10);

/// What `jobs` returns, and what `list` then has of its thread, less the job that let it go.
fn counted<T: Send + 'static>(
    stage: &Stage,
    tag: Tag,
    jobs: impl FnOnce(Instant) -> T + Send + 'static,
) -> (T, TaggedThread) {
    let ((sender, seen), (_dismissal, dismissed)) = (mpsc::channel(), mpsc::channel::<()>());
    let body = move |start| (sender.send(jobs(start)).is_ok(), dismissed.recv());
    let tid = stage.thread("counted", body).tagged(tag).tid;
    stage.go();
    let seen = seen.recv().unwrap();
    sleep(ms(3));
    let listed = listed(tid);
    (seen, TaggedThread { jobs: listed.jobs - 1, ..listed })
}

fn loop_of(work: fn(i64) -> Span) -> impl FnOnce(Instant) -> Vec<Job> {
    move |start| {
        let job = |index| Job::run(start + LOOP.period * index, LOOP.deadline, work(index));
        (0..JOBS).map(job).collect()
    }
}

fn late(jobs: &[Job]) -> u64 {
    jobs.iter().filter(|job| job.finish() > job.deadline).count() as u64
}

fn a_subscriber_misses_nothing_for_its_jitter(_: &Lab) {
    let (stage, topic) = (Stage::default(), Arc::new((Mutex::new(0), Condvar::new())));
    let subscribed = topic.clone();
    stage.thread_after("publisher", LOOP.period, move |start| {
        let _above = AboveJobs::enter();
        for index in 0..JOBS {
            sleep_until(start + LOOP.period * index + Span::micros(index * 77 % 200));
            *topic.0.lock().unwrap() += 1;
            topic.1.notify_one();
        }
    });
    let ((), listed) = counted(&stage, LOOP, move |_| {
        for index in 0..JOBS {
            drop(subscribed.1.wait_while(subscribed.0.lock().unwrap(), |sent| *sent <= index));
            burn(ms(1));
        }
    });
    // Its timer at the start is one more.
    assert_eq!((listed.jobs, listed.missed.known()), (JOBS as u64 + 1, Some(0)));
}

fn signals_add_no_jobs(_: &Lab) {
    let jobs = |start| (interrupt_every(Span::micros(3100)), loop_of(|_| ms(1))(start)).1;
    // A handler that counted as part of the job would make it late.
    let (jobs, listed) = counted(&Stage::default(), Tag { deadline: ms(6), ..LOOP }, jobs);
    assert_eq!((listed.jobs, listed.missed.known()), (jobs.len() as u64, Some(0)));
}

/// Each job asks twice. Every fifth gets its last answer too late, and leaves the next time to catch up.
fn waits_for_a_device_add_no_jobs_and_hide_no_miss(_: &Lab) {
    let (stage, (mut ours, mut theirs)) = (Stage::default(), UnixStream::pair().unwrap());
    stage.thread("device", move |_| {
        let (_above, mut delay) = (AboveJobs::enter(), [0]);
        while theirs.read_exact(&mut delay).is_ok() {
            sleep(Span::micros(100) * i64::from(delay[0]));
            theirs.write_all(&delay).unwrap();
        }
    });
    let (late, listed) = counted(&stage, LOOP, move |start| {
        let is_late = |&index: &i64| {
            let job = Job::run(start + LOOP.period * index, LOOP.deadline, Span::micros(500));
            for delay in [5, if index % 5 == 2 { 105 } else { 5 }] {
                ours.write_all(&[delay]).and_then(|()| ours.read_exact(&mut [0])).unwrap();
            }
            now() > job.deadline
        };
        (0..JOBS).filter(is_late).count() as u64
    });
    assert_eq!((listed.jobs, listed.missed.known(), late), (JOBS as u64, Some(4), 4));
}

/// Jobs 5 to 9 each take 1.3 periods.
fn heavy_spell(index: i64) -> Span {
    ms(if (5..10).contains(&index) { 13 } else { 2 })
}

fn a_backlog_has_a_job_for_each_period(_: &Lab) {
    let (jobs, listed) = counted(&Stage::default(), LOOP, loop_of(heavy_spell));
    assert!(late(&jobs) >= 5, "{jobs:#?}");
    assert_eq!((listed.jobs, listed.missed.known()), (JOBS as u64, Some(late(&jobs))));
}

/// Two timers share one call, as do a timer and a nap that makes the job late.
fn jobs_that_cannot_be_told_apart_never_show_no_miss(_: &Lab) {
    let two_timers = |start| {
        for step in 2..2 * JOBS {
            Job::run(start + LOOP.period * (step / 2) + ms(4) * (step % 2), ms(4), ms(1));
        }
    };
    let ((), listed) = counted(&Stage::default(), tag(3, 4, 10), two_timers);
    assert!(listed.missed.sure == 0 && listed.missed.unclear > 0, "{listed:?}");
    let spinner = Stage::default();
    let _hog = spinner.hog("spinner").tagged(LOOP);
    sleep_until(spinner.go() + ms(30));
    let json: Value = serde_json::from_str(&llzl(&["list", "--json"]).success()).unwrap();
    let text = llzl(&["list"]).success();
    assert!(text.contains("could not be told apart") && json["tasks"][0]["missed"] != 0, "{text}");
}

/// The jobs of a loop, and the report on them: its task, and its misses.
fn reported(work: fn(i64) -> Span) -> (Vec<Job>, Value, Vec<Value>) {
    let start = now();
    let (jobs, _) = counted(&Stage::default(), LOOP, loop_of(work));
    let mut writer = Writer::create("trace", Reader::open(SHARED_TRACE).unwrap().header()).unwrap();
    shared_trace_since(start).iter().for_each(|record| writer.write(record).unwrap());
    writer.finish().unwrap();
    let report: Value =
        serde_json::from_str(&llzl(&["report", "trace", "--json"]).success()).unwrap();
    let misses = report["misses"].as_array().unwrap().clone();
    assert_eq!([report["missed"].as_u64(), Some(misses.len() as u64)], [Some(late(&jobs)); 2]);
    (jobs, report["tasks"][0].clone(), misses)
}

#[track_caller]
fn assert_near(reported: &Value, seen: Span) {
    let reported = Span(reported.as_i64().unwrap());
    assert!((reported - seen).0.abs() <= tolerance().0, "{reported} was reported, for {seen}");
}

/// A thread of a higher class has both CPUs for three and a half periods.
fn a_report_has_the_times_of_a_backlog(_: &Lab) {
    let stage = Stage::default();
    for cpu in ["0", "1"] {
        let intruder = stage.thread_after("fifo", ms(62), |_| (AboveJobs::enter(), burn(ms(35))).1);
        intruder.on(cpu);
    }
    stage.go();
    let (jobs, task, misses) = reported(|_| ms(3));
    let lateness = jobs.iter().map(|job| job.finish() - job.deadline).filter(|&by| by > Span::ZERO);
    assert!(misses.len() >= 3 && task["response_is_estimated"] == true, "{task}");
    misses.iter().zip(lateness).for_each(|(miss, by)| assert_near(&miss["lateness_ns"], by));
    let longest = jobs.iter().map(|job| job.finish() - job.release).max().unwrap();
    assert_near(&task["response"]["max_ns"], longest);
    assert_near(&task["max_execution_ns"], ms(3));
}
