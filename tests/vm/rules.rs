//! Who gets a CPU, and when, by the threads' own clocks.

use scx_llzl::cpus::CpuSet;
use scx_llzl::time::{Instant, Span};

use crate::harness::{Lab, Test};
use crate::support::{
    DEFAULTS, Job, PLAIN_LLZL, Stage, Worker, assert_no_miss, latency, ms, tag, tolerance, wishing,
};
use crate::test;

pub fn tests() -> Vec<Test> {
    let papers = [
        test!(a_release_preempts_nobody),
        test!(a_free_cpu_takes_the_least_laxity),
        test!(zero_laxity_preempts_the_most_lax_job),
        test!(a_pinned_job_waits_for_its_own_cpu),
    ];
    let defaults = [
        test!(no_cpu_idles_while_a_job_waits),
        test!(no_cpu_runs_untagged_work_while_a_job_waits).in_short_set(),
        test!(a_trusted_release_preempts_nobody).in_short_set(),
    ];
    let papers = papers.map(|test| test.shared(PLAIN_LLZL)).into_iter();
    papers.chain(defaults.map(|test| test.shared(DEFAULTS))).map(Test::everywhere).collect()
}

/// One job, from its release, WCET and deadline in milliseconds. It leaves 1 ms of its WCET unused.
fn job(stage: &Stage, release: i64, wcet: i64, deadline: i64) -> Worker<Job> {
    let run = move |start| Job::run(start, ms(deadline), ms(wcet - 1));
    let trusted = wishing(|it| it.trusted = true);
    stage.thread_after("job", ms(release), run).wishing(tag(wcet, deadline, 1000), trusted)
}

/// The longest that a job was off its CPU once it had started.
fn longest_pause(job: &Job) -> Span {
    let pauses = job.turns.windows(2).map(|turns| turns[1].start - turns[0].end);
    pauses.max().unwrap_or(Span::ZERO)
}

fn a_release_preempts_nobody(_: &Lab) {
    let stage = Stage::default();
    let workers = [job(&stage, 0, 20, 500), job(&stage, 0, 30, 500), job(&stage, 5, 5, 40)];
    stage.go();
    let jobs @ [first, second, urgent] = &workers.map(Worker::join);
    assert_no_miss(jobs);
    assert!(longest_pause(first).max(longest_pause(second)) <= tolerance(), "{jobs:#?}");
    let handover = urgent.start() - first.finish();
    assert!(Span::ZERO < handover && handover <= tolerance(), "{jobs:#?}");
}

fn a_trusted_release_preempts_nobody(lab: &Lab) {
    a_release_preempts_nobody(lab);
}

fn a_free_cpu_takes_the_least_laxity(_: &Lab) {
    let stage = Stage::default();
    let running = [job(&stage, 0, 10, 500), job(&stage, 0, 40, 500)];
    let waiting = [job(&stage, 3, 3, 100), job(&stage, 5, 20, 105)];
    stage.go();
    assert_no_miss(&running.map(Worker::join));
    let jobs @ [earliest_deadline, least_laxity] = &waiting.map(Worker::join);
    assert!(least_laxity.finish() < earliest_deadline.start(), "{jobs:#?}");
}

fn zero_laxity_preempts_the_most_lax_job(_: &Lab) {
    let stage = Stage::default();
    // The job with the most laxity is not the one with the latest deadline.
    let workers = [job(&stage, 0, 60, 210), job(&stage, 0, 30, 200), job(&stage, 5, 8, 18)];
    stage.go();
    let jobs @ [latest_deadline, most_lax, urgent] = &workers.map(Worker::join);
    assert_no_miss(jobs);
    assert!(urgent.wait() >= ms(10) - latency(), "it preempted early: {jobs:#?}");
    assert!(longest_pause(most_lax) >= ms(7), "{jobs:#?}");
    assert!(longest_pause(latest_deadline) <= tolerance(), "{jobs:#?}");
}

fn no_cpu_idles_while_a_job_waits(_: &Lab) {
    assert_jobs_fill_the_cpus(&Stage::default());
}

fn no_cpu_runs_untagged_work_while_a_job_waits(_: &Lab) {
    let stage = Stage::default();
    let _hogs = [(); 3].map(|()| stage.hog("hog"));
    assert_jobs_fill_the_cpus(&stage);
}

fn assert_jobs_fill_the_cpus(stage: &Stage) {
    let tasks = [(3, 10), (4, 20), (7, 20), (9, 40), (10, 40)];
    let start =
        |(wcet, period)| stage.periodic("task", tag(wcet, period, period), ms(0), 160 / period);
    let workers = tasks.map(start);
    let start = stage.go();
    let jobs: Vec<Job> = workers.into_iter().flat_map(Worker::join).collect();
    assert_no_miss(&jobs);
    assert!(jobs.iter().any(|job| job.wait() > ms(2)), "no job ever had to wait");
    let (length, from) = longest_waste(&jobs);
    // The longest is where five threads wake at once.
    let from = from - start;
    assert!(length <= tolerance(), "a job waited for {length} from {from} beside a free CPU");
}

/// The longest time for which fewer jobs ran than could have on two CPUs, and when it began.
fn longest_waste(jobs: &[Job]) -> (Span, Instant) {
    let mut changes = Vec::new();
    for job in jobs {
        changes.extend([(job.release, 1, 0), (job.finish(), -1, 0)]);
        changes.extend(job.turns.iter().flat_map(|turn| [(turn.start, 0, 1), (turn.end, 0, -1)]));
    }
    changes.sort_unstable();
    let (mut ready, mut running, mut since) = (0, 0, None);
    let mut longest = (Span::ZERO, Instant::ZERO);
    for (time, more_ready, more_running) in changes {
        (ready, running) = (ready + more_ready, running + more_running);
        if running < i32::min(ready, 2) {
            since.get_or_insert(time);
        } else if let Some(from) = since.take() {
            longest = longest.max((time - from, from));
        }
    }
    longest
}

fn a_pinned_job_waits_for_its_own_cpu(_: &Lab) {
    let stage = Stage::default();
    let neighbour = job(&stage, 0, 20, 900).on("0");
    let workers = [job(&stage, 0, 40, 200).on("1"), job(&stage, 5, 5, 25).on("1")];
    stage.go();
    let jobs @ [holder, urgent] = &workers.map(Worker::join);
    assert_no_miss(jobs);
    assert_eq!([holder.cpus, urgent.cpus], [CpuSet::from_mask(0b10); 2]);
    assert!(urgent.wait() >= ms(20) - latency(), "{jobs:#?}");
    assert!(longest_pause(&neighbour.join()) <= tolerance());
}
