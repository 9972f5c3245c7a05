//! How long `llzl-plus` keeps a job waiting while other jobs hold both CPUs.

use scx_llzl::clock::{burn, now, sleep_until};
use scx_llzl::tag::{Tag, Wishes};
use scx_llzl::time::Span;

use crate::harness::{Lab, Test};
use crate::support::{
    DEFAULTS, Job, Scheduler, Stage, Worker, assert_no_miss, latency, lax, listed, llzl, ms, sleep,
    tag, tolerance, wishing,
};
use crate::test;

pub fn tests() -> Vec<Test> {
    let on_each = [
        test!(a_known_thread_waits_for_a_cpu_that_will_come).in_short_set(),
        test!(a_loop_beside_long_jobs_starts_at_once),
        test!(a_cap_of_zero_starts_each_job_at_once),
        test!(a_late_job_takes_a_cpu_from_one_that_can_wait),
    ];
    let mut tests = Vec::from(on_each.map(|test| test.everywhere().shared(DEFAULTS)));
    let on_one = [
        test!(a_thread_that_waits_has_no_allowance),
        test!(one_wait_costs_a_thread_its_allowance_for_long),
        test!(an_overrun_costs_the_whole_program_its_allowances),
    ];
    tests.extend(on_one.map(|test| test.shared(DEFAULTS)));
    tests.push(test!(the_schedulers_cap_holds_for_every_thread).long());
    tests
}

const LOOP: Tag = tag(2, 14, 14);
const JOBS: i64 = 6;

/// It has the other CPU from just before each of the loop's releases.
const RIVAL: Tag = tag(7, 14, 14);

/// They end before untagged work is due a turn, which would hand the waiting job a CPU early. `after` is
/// given the number of each job, as it ends.
fn jobs_behind_a_rival(wishes: Wishes, after: fn(i64)) -> Vec<Job> {
    let stage = Stage::default();
    let length = LOOP.period * JOBS + ms(4);
    let _lax = stage.hog("lax").tagged(lax(length));
    let rival = stage.periodic("rival", RIVAL, ms(0), JOBS);
    let job = move |start, index| {
        (Job::run(start + LOOP.period * index, LOOP.deadline, ms(1)), after(index)).0
    };
    let jobs = move |start| Vec::from_iter((0..JOBS).map(|index| job(start, index)));
    let worker = stage.thread_after("loop", ms(2), jobs).wishing(LOOP, wishes);
    stage.go();
    let jobs = worker.join();
    assert_no_miss(&[&jobs[..], &rival.join()].concat());
    jobs
}

fn a_known_thread_waits_for_a_cpu_that_will_come(_: &Lab) {
    let jobs = jobs_behind_a_rival(Wishes::default(), drop);
    assert_prompt(&jobs[..1]);
    assert_waited(&jobs[1..]);
}

fn a_loop_beside_long_jobs_starts_at_once(_: &Lab) {
    let stage = Stage::default();
    let _lax = stage.lax_jobs(ms(0), LOOP.period * JOBS + ms(4));
    let worker = stage.periodic("loop", LOOP, ms(2), JOBS);
    stage.go();
    assert_prompt(&worker.join());
}

fn one_wait_costs_a_thread_its_allowance_for_long(_: &Lab) {
    let jobs = jobs_behind_a_rival(Wishes::default(), |index| {
        (index == 2).then(|| sleep(ms(1)));
    });
    assert_waited(&jobs[1..3]);
    assert_prompt(&jobs[3..]);
}

/// The allowances that `list` has for two loops when they are done. The first does just what its tag says,
/// and the second does `more` in each job.
fn allowances_beside(more: fn(i64)) -> [Span; 2] {
    let stage = Stage::default();
    let workers = [drop as fn(i64), more].map(|more| {
        let jobs = move |start| {
            for index in 0..JOBS {
                Job::run(start + LOOP.period * index, LOOP.deadline, Span::micros(300));
                more(index);
            }
            sleep(ms(30));
        };
        stage.thread("loop", jobs).tagged(LOOP)
    });
    sleep_until(stage.go() + LOOP.period * JOBS);
    let allowances = workers.each_ref().map(|worker| listed(worker.tid).allowance.unwrap());
    assert!(llzl(&["list"]).success().contains("allowance"));
    workers.into_iter().for_each(Worker::join);
    allowances
}

fn a_thread_that_waits_has_no_allowance(_: &Lab) {
    let [plain, waiting] = allowances_beside(|_| std::thread::sleep(ms(2).to_std()));
    assert!(plain >= ms(9) && waiting == Span::ZERO, "{plain} and {waiting}");
}

fn an_overrun_costs_the_whole_program_its_allowances(_: &Lab) {
    let overrun = |index| burn(if index == 2 { LOOP.wcet + latency() } else { Span::ZERO });
    assert_eq!(allowances_beside(overrun), [Span::ZERO; 2]);
}

/// Each began when the rival ended.
#[track_caller]
fn assert_waited(jobs: &[Job]) {
    let wait = RIVAL.wcet - ms(2);
    assert!(
        jobs.iter().all(|job| (job.wait() - wait).0.abs() <= tolerance().0 + latency().0),
        "{jobs:#?}"
    );
}

#[track_caller]
fn assert_prompt(jobs: &[Job]) {
    assert!(jobs.iter().all(|job| job.wait() <= tolerance()), "{jobs:#?}");
}

fn a_cap_of_zero_starts_each_job_at_once(_: &Lab) {
    assert_prompt(&jobs_behind_a_rival(wishing(|it| it.allowance = Some(Span::ZERO)), drop));
}

fn the_schedulers_cap_holds_for_every_thread(lab: &Lab) {
    let _scheduler = Scheduler::start(lab, &["--allowance", "0"]);
    assert_prompt(&jobs_behind_a_rival(wishing(|it| it.trusted = true), drop));
}

/// One job waits until 1 ms after its latest start. That must cost it no more than that.
fn a_late_job_takes_a_cpu_from_one_that_can_wait(_: &Lab) {
    const TIGHT: Tag = tag(6, 10, 200);
    let stage = Stage::default();
    let _lax = stage.lax_jobs(ms(0), ms(60));
    let work = |start| {
        burn(ms(1));
        sleep_until(start + ms(7));
        burn(ms(4));
        now() - start
    };
    let worker = stage.thread_after("late", ms(2), work).tagged(TIGHT);
    stage.go();
    let response = worker.join();
    assert!(response <= ms(11) + tolerance(), "it took {response}");
}
