//! Misses with a known cause, as the flight recorder catches them and `report` explains them.

use std::fs;
use std::io::{Read, Write};
use std::path::Path;

use nix::sys::resource::{Resource, setrlimit};
use nix::sys::time::TimeSpec;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use scx_llzl::clock::{burn, now, sleep_until};
use scx_llzl::policy::Policy;
use scx_llzl::run::Under;
use scx_llzl::run::table::{Options, run_scenario};
use scx_llzl::runtime::control;
use scx_llzl::sys::sched::Class;
use scx_llzl::tag::Tag;
use scx_llzl::time::{Instant, Span};
use scx_llzl::trace::{Reader, Writer};
use scx_llzl::workload::parse;
use serde_json::Value;

use crate::harness::{Kernel, Lab, Test};
use crate::support::{
    Job, PLAIN_LLZL, SHARED_TRACE, Stage, Worker, assert_no_miss, lax, llzl, ms,
    shared_trace_since, sleep, tag, tolerance, within,
};
use crate::test;

const FLIGHT: &str = "/tmp/shared.flight";
const WINDOW: Span = ms(40);
const RECORDED: &[&str] =
    &["--admit", "all", "--flight-recorder", FLIGHT, "--flight-window", "40ms"];

pub fn tests() -> Vec<Test> {
    let anywhere = [
        test!(the_recorder_writes_the_first_miss_with_old_tags_and_disturbs_no_job),
        test!(a_higher_class_has_its_part),
        test!(a_wait_for_a_device_has_its_part),
        test!(a_lock_has_its_part_and_its_holder_is_named),
        test!(a_job_that_was_given_up_says_for_whom),
        test!(the_recorder_has_the_times_of_a_backlog),
    ];
    let mut tests = Vec::from(anywhere.map(|test| test.shared(RECORDED).and_long().everywhere()));
    // PREEMPT_RT runs these timers in a thread.
    let storms = [
        test!(a_long_interrupt_shows_as_a_late_timer),
        test!(an_interrupt_within_a_job_has_its_part_and_costs_no_budget),
    ];
    let kernels = &[Kernel::V6_12, Kernel::Latest];
    tests.extend(storms.map(|test| test.shared(RECORDED).and_long().kernels(kernels)));
    tests.push(test!(a_rival_is_named_in_a_whole_trace).shared(PLAIN_LLZL));
    tests
}

fn report(path: &str) -> Value {
    serde_json::from_str(&llzl(&["report", path, "--json"]).success()).unwrap()
}

/// The scheduler looks at its events before it answers a request.
fn is_caught() -> bool {
    control::status().unwrap();
    Path::new(FLIGHT).exists()
}

/// What `scenario` returns, and the report on the file that it makes the recorder write.
fn caught<T>(scenario: impl FnOnce() -> T) -> (T, Value) {
    if is_caught() {
        fs::remove_file(FLIGHT).unwrap();
    }
    let seen = scenario();
    assert!(within(Span::secs(2), is_caught), "the recorder wrote nothing");
    fs::copy(FLIGHT, "flight").unwrap();
    (seen, report("flight"))
}

fn span(nanos: &Value) -> Span {
    Span(nanos.as_i64().unwrap())
}

/// A miss whose parts add up, to the response time that its thread saw.
struct Miss(Value);

impl Miss {
    #[track_caller]
    fn of(report: &Value, task: &str, response: Span) -> Self {
        let miss = report["misses"].as_array().unwrap().iter().rfind(|miss| miss["task"] == task);
        let miss = Self(miss.unwrap_or_else(|| panic!("{task} did not miss: {report}")).clone());
        println!("{task} saw {response}; {}: {}", miss.0["cause"], miss.0["explanation"]);
        let [release, deadline, lateness] =
            ["release_ns", "deadline_ns", "lateness_ns"].map(|field| span(&miss.0[field]));
        assert_eq!(miss.time(|_| true), deadline - release + lateness);
        assert_near(miss.time(|_| true), response);
        assert_eq!(miss.part("unknown"), Span::ZERO);
        miss
    }

    fn time(&self, counts: impl Fn(&Value) -> bool) -> Span {
        let parts = self.0["parts"].as_array().unwrap();
        parts.iter().filter(|part| counts(part)).map(|part| span(&part["time_ns"])).sum()
    }

    fn part(&self, kind: &str) -> Span {
        self.time(|part| part["kind"] == kind)
    }

    fn part_for(&self, kind: &str, task: &str) -> Span {
        self.time(|part| part["kind"] == kind && part["task"] == task)
    }
}

#[track_caller]
fn assert_near(reported: Span, seen: Span) {
    assert!((reported - seen).0.abs() <= tolerance().0, "{reported} was reported, for {seen}");
}

/// One job on CPU 1, `delay` after the start. It gives its response time.
fn job(
    stage: &Stage,
    name: &str,
    (delay, tag): (Span, Tag),
    work: impl FnOnce() + Send + 'static,
) -> Worker<Span> {
    let body = move |release| {
        work();
        let response = now() - release;
        // A thread that exits without a sleep completes no job.
        std::thread::sleep(ms(1).to_std());
        response
    };
    stage.thread_after(name, delay, body).on("1").tagged(tag)
}

/// A job of 5 ms, and a SCHED_FIFO thread that takes its CPU for 12 ms.
fn intrusion(stage: &Stage, delay: Span) -> Worker<Span> {
    let fifo = stage.thread_after("fifo", delay + ms(3), |_| burn(ms(12)));
    fifo.on("1").in_class(Class::Fifo(50));
    job(stage, "victim", (delay, tag(8, 10, 1000)), || burn(ms(5)))
}

fn a_higher_class_has_its_part(_: &Lab) {
    let (response, report) = caught(|| {
        let stage = Stage::default();
        let victim = intrusion(&stage, ms(0));
        stage.go();
        victim.join()
    });
    let miss = Miss::of(&report, "victim", response);
    assert_eq!(miss.0["cause"], "higher-class");
    assert_near(miss.part("higher-class"), ms(12));
    assert_near(miss.part("running"), ms(5));
}

fn a_wait_for_a_device_has_its_part(_: &Lab) {
    let (response, report) = caught(|| {
        let (stage, (mut answers, mut device)) = (Stage::default(), std::io::pipe().unwrap());
        stage.thread_after("device", ms(15), move |_| device.write_all(b"!").unwrap()).on("0");
        let reader = job(&stage, "reader", (ms(0), tag(8, 12, 1000)), move || {
            burn(ms(3));
            answers.read_exact(&mut [0]).unwrap();
            burn(ms(2));
        });
        stage.go();
        reader.join()
    });
    let miss = Miss::of(&report, "reader", response);
    assert_eq!(miss.0["cause"], "blocked");
    assert_near(miss.part("blocked"), ms(12));
    assert_near(miss.part("running"), ms(5));
}

/// The holder sleeps for part of its hold, and runs on the waiter's loan for the rest.
fn a_lock_has_its_part_and_its_holder_is_named(_: &Lab) {
    let table = "name,release,wcet,actual,deadline,lock,wait,cpus
        holder,0,12ms,8ms,200ms,bus,10ms,1
        waiter,6ms,8ms,2ms,10ms,bus,,1";
    let (workload, ours) = (parse(table).unwrap(), Under::Policy(Policy::LlzlPlus));
    let (record, report) = caught(|| run_scenario(&workload, ours, &Options::new(ms(10))).unwrap());
    let response = record.outcome.tasks[1].max_response_ns.unwrap();
    let miss = Miss::of(&report, "waiter", response);
    assert_eq!(miss.0["cause"], "blocked");
    assert_near(miss.part_for("lock", "holder"), response - ms(2));
    assert_near(miss.part("running"), ms(2));
}

/// Two jobs that one CPU cannot both finish in time, and the response time of the longer.
fn collision(short: Tag, long: Tag) -> Span {
    let stage = Stage::default();
    let short = job(&stage, "short", (ms(4), short), || burn(ms(10)));
    let long = job(&stage, "long", (ms(0), long), || burn(ms(20)));
    stage.go();
    short.join();
    long.join()
}

fn a_job_that_was_given_up_says_for_whom(_: &Lab) {
    let (response, report) = caught(|| collision(tag(11, 15, 100), tag(21, 26, 1000)));
    let miss = Miss::of(&report, "long", response);
    assert_near(miss.part_for("given-up", "short"), ms(10));
    assert_near(miss.part("running"), ms(20));
}

fn a_rival_is_named_in_a_whole_trace(_: &Lab) {
    let start = now();
    let response = collision(tag(11, 15, 100), tag(21, 26, 1000));
    let mut writer = Writer::create("trace", Reader::open(SHARED_TRACE).unwrap().header()).unwrap();
    shared_trace_since(start).iter().for_each(|record| writer.write(record).unwrap());
    writer.finish().unwrap();
    let miss = Miss::of(&report("trace"), "long", response);
    assert_eq!(miss.0["cause"], "overload");
    assert_near(miss.part_for("behind", "short"), response - ms(20));
    assert_near(miss.part("running"), ms(20));
}

/// Long enough to set the timers of a [`storm`].
const CALM: Span = ms(60);

/// One interrupt on CPU 1 serves thousands of timers, which expire just before `delay` is over.
fn storm(stage: &Stage, delay: Span) -> Worker<Vec<TimerFd>> {
    const TIMERS: u64 = 8000;
    setrlimit(Resource::RLIMIT_NOFILE, 2 * TIMERS, 2 * TIMERS).unwrap();
    let timer = |_| TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::empty()).unwrap();
    let timers = Vec::from_iter((0..TIMERS).map(timer));
    let arm = move |start: Instant| {
        let expiry = TimeSpec::from_duration((start + delay - Instant(1)).to_std());
        let (expiry, absolute) =
            (Expiration::OneShot(expiry), TimerSetTimeFlags::TFD_TIMER_ABSTIME);
        timers.iter().for_each(|timer| timer.set(expiry, absolute).unwrap());
        assert!(now() < start + CALM, "the timers were set too slowly");
        timers
    };
    stage.thread("storm", arm).on("1")
}

fn a_long_interrupt_shows_as_a_late_timer(_: &Lab) {
    let (response, report) = caught(|| {
        let stage = Stage::default();
        let storm = storm(&stage, CALM);
        let tag = Tag { deadline: Span::micros(4500), ..tag(4, 0, 1000) };
        let victim = job(&stage, "victim", (CALM, tag), || burn(Span::micros(3500)));
        stage.go();
        (victim.join(), storm.join()).0
    });
    let miss = Miss::of(&report, "victim", response);
    assert_eq!(miss.0["cause"], "late-timer");
    assert_near(miss.part("late-timer"), response - Span::micros(3500));
}

/// The thread's CPU clock runs on in the interrupt, which therefore ends the first half of the job.
fn an_interrupt_within_a_job_has_its_part_and_costs_no_budget(_: &Lab) {
    let half = Span::micros(1500);
    let (response, report) = caught(|| {
        let stage = Stage::default();
        let storm = storm(&stage, CALM + half - Span::micros(100));
        let tag = Tag { deadline: Span::micros(4500), ..tag(4, 0, 1000) };
        let victim = job(&stage, "victim", (CALM, tag), move || (burn(half), burn(half)).1);
        stage.go();
        (victim.join(), storm.join()).0
    });
    let miss = Miss::of(&report, "victim", response);
    assert_eq!((&miss.0["cause"], &report["overruns"]), (&"interrupts".into(), &0.into()));
    assert_near(miss.part("running"), half * 2);
}

/// A loop loses its CPU for two and a half periods.
fn the_recorder_has_the_times_of_a_backlog(_: &Lab) {
    let (jobs, report) = caught(|| {
        let stage = Stage::default();
        let fifo = stage.thread_after("fifo", ms(81), |_| burn(ms(25)));
        fifo.on("1").in_class(Class::Fifo(50));
        let run =
            |start| Vec::from_iter((0..16).map(|it| Job::run(start + ms(10) * it, ms(10), ms(2))));
        let victim = stage.thread("victim", run).on("1").tagged(tag(4, 10, 10));
        stage.go();
        victim.join()
    });
    let lateness = jobs.iter().map(|job| job.finish() - job.deadline).filter(|&by| by > Span::ZERO);
    let misses = report["misses"].as_array().unwrap();
    assert_eq!((misses.len(), lateness.clone().count()), (3, 3), "{report}");
    misses.iter().zip(lateness).for_each(|(miss, by)| assert_near(span(&miss["lateness_ns"]), by));
    let task = &report["tasks"][0];
    assert_near(span(&task["response"]["max_ns"]), jobs[8].finish() - jobs[8].release);
    assert_near(span(&task["max_execution_ns"]), ms(2));
}

/// `old` begins its one job long before the miss, and `steady` runs until the file is written.
fn the_recorder_writes_the_first_miss_with_old_tags_and_disturbs_no_job(_: &Lab) {
    let (quiet, steady_tag) = (WINDOW * 4, tag(2, 5, 5));
    let ((tid, victim, start), report) = caught(|| {
        let stage = Stage::default();
        let old = job(&stage, "old", (ms(0), lax(quiet)), move || burn(quiet + ms(5)));
        let steady = stage.periodic("steady", steady_tag, ms(0), 70).on("0");
        let victim = intrusion(&stage, quiet);
        let start = stage.go();
        sleep_until(start + quiet - ms(20));
        assert!(!is_caught(), "a file was written with no miss");
        let victim = victim.join();
        assert!(within(ms(150), is_caught), "the file was not written beside the jobs");
        let tid = old.tid;
        old.join();
        assert_no_miss(&steady.join());
        (tid, victim, start)
    });
    Miss::of(&report, "victim", victim);
    let kept = start + quiet - Instant(report["start_ns"].as_i64().unwrap());
    assert!((WINDOW / 2..WINDOW * 2).contains(&kept), "{kept} before the late job was kept");
    let task = |name: &str| {
        report["tasks"].as_array().unwrap().iter().find(|task| task["name"] == name).unwrap()
    };
    assert_eq!((&task("old")["tid"], span(&task("old")["wcet_ns"])), (&tid.into(), quiet * 2));
    assert_eq!(span(&task("steady")["period_ns"]), steady_tag.period);
    assert!(span(&task("old")["response"]["max_ns"]) > quiet, "the old job's release is lost");
    assert_eq!((&report["dropped_events"], &report["cut_short"]), (&0.into(), &false.into()));

    let (first, stage) = (fs::read(FLIGHT).unwrap(), Stage::default());
    let victim = intrusion(&stage, ms(0));
    stage.go();
    assert!(victim.join() > ms(10) && is_caught());
    sleep(ms(150));
    assert!(is_caught() && fs::read(FLIGHT).unwrap() == first, "a second miss replaced the first");
}
