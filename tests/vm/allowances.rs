//! How long `llzl-plus` keeps a job waiting while jobs with great laxity hold both CPUs.

use nix::unistd::gettid;
use scx_llzl::clock::{burn, now, sleep_until};
use scx_llzl::runtime::control;
use scx_llzl::tag::{Tag, Wishes};
use scx_llzl::time::Span;

use crate::harness::{Lab, Test};
use crate::support::{
    DEFAULTS, Job, Scheduler, Stage, assert_no_miss, latency, llzl, ms, sleep, tag, tolerance,
    wishing,
};
use crate::test;

pub fn tests() -> Vec<Test> {
    let on_each = [
        test!(regular_jobs_earn_their_allowance).in_short_set(),
        test!(a_cap_of_zero_starts_each_job_at_once),
        test!(a_late_job_takes_a_cpu_from_one_that_can_wait),
    ];
    let mut tests = Vec::from(on_each.map(|test| test.everywhere().shared(DEFAULTS)));
    tests.push(test!(waits_come_off_the_allowance_that_list_shows).shared(DEFAULTS));
    tests.push(test!(the_schedulers_cap_holds_for_every_thread).long());
    tests
}

const LOOP: Tag = tag(2, 14, 14);
const JOBS: i64 = 6;

/// They end before untagged work is due a turn, which would hand the waiting job a CPU early.
fn jobs_beside_lax_ones(wishes: Wishes) -> Vec<Job> {
    let stage = Stage::default();
    let _lax = stage.lax_jobs(ms(0), LOOP.period * JOBS + ms(4));
    let worker = stage.periodic("loop", LOOP, ms(2), JOBS).wishing(LOOP, wishes);
    stage.go();
    let jobs = worker.join();
    assert_no_miss(&jobs);
    jobs
}

fn regular_jobs_earn_their_allowance(_: &Lab) {
    let jobs = jobs_beside_lax_ones(Wishes::default());
    assert!(jobs[0].wait() <= tolerance(), "the first job waited: {jobs:#?}");
    let longest = jobs.iter().map(Job::wait).max().unwrap();
    assert!(longest >= (LOOP.deadline - LOOP.wcet) * 3 / 4 - latency(), "{jobs:#?}");
}

#[track_caller]
fn assert_prompt(jobs: &[Job]) {
    assert!(jobs.iter().all(|job| job.wait() <= tolerance()), "{jobs:#?}");
}

fn a_cap_of_zero_starts_each_job_at_once(_: &Lab) {
    assert_prompt(&jobs_beside_lax_ones(wishing(|it| it.allowance = Some(Span::ZERO))));
}

fn the_schedulers_cap_holds_for_every_thread(lab: &Lab) {
    let _scheduler = Scheduler::start(lab, &["--allowance", "0"]);
    assert_prompt(&jobs_beside_lax_ones(wishing(|it| it.trusted = true)));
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

fn waits_come_off_the_allowance_that_list_shows(_: &Lab) {
    let stage = Stage::default();
    let workers = [ms(0), ms(2)].map(|wait| {
        let work = move |start| {
            for index in 0..JOBS {
                Job::run(start + LOOP.period * index, LOOP.deadline, Span::micros(300));
                if wait > Span::ZERO {
                    sleep(wait);
                }
            }
            control::get(gettid().as_raw()).unwrap().unwrap().allowance.unwrap()
        };
        stage.thread("loop", work).tagged(LOOP)
    });
    let shown = llzl(&["list"]).success();
    assert!(shown.contains("allowance"), "{shown}");
    stage.go();
    let [regular, waiting] = workers.map(|worker| worker.join());
    assert!(regular >= ms(9) && waiting <= ms(4), "{regular} and {waiting}");
}
