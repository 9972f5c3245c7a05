//! Everything else on the machine.

use scx_llzl::cpus::CpuSet;
use scx_llzl::time::Span;

use crate::harness::{Lab, Test};
use crate::support::{DEFAULTS, Job, Stage, assert_no_miss, cpu_times, ms, tag, tolerance};
use crate::test;

pub fn tests() -> Vec<Test> {
    let tests = [
        test!(equals_share_what_jobs_leave),
        test!(nice_levels_weigh_the_shares),
        test!(makes_way_for_a_job_at_once),
        test!(keeps_to_its_affinity),
    ];
    tests.map(|test| test.everywhere().shared(DEFAULTS).on_every_series()).into()
}

/// Each thread's part of what they had together is within a fifth of its weight's part.
#[track_caller]
pub fn assert_shared_by_weight<const N: usize>(times: [Span; N], weights: [f64; N]) {
    let (total, total_weight) = (times.into_iter().sum(), weights.iter().sum::<f64>());
    let shares = times.map(|time| time.ratio(total));
    let is_fair = |(share, weight): (&f64, f64)| (share * total_weight / weight - 1.0).abs() < 0.2;
    assert!(shares.iter().zip(weights).all(is_fair), "shares {shares:.3?} for weights {weights:?}");
}

fn equals_share_what_jobs_leave(_: &Lab) {
    let stage = Stage::default();
    let hogs = [(); 3].map(|()| stage.hog("hog"));
    let periodic = stage.periodic("periodic", tag(10, 20, 20), ms(0), 15);
    let times = cpu_times(hogs.each_ref(), stage.go(), ms(300));
    assert_no_miss(&periodic.join());
    assert_shared_by_weight(times, [1.0; 3]);
    let (had, left): (Span, _) = (times.into_iter().sum(), ms(2 * 300 - 15 * 10));
    assert!(had.ratio(left) > 0.9, "they had {had} of the {left} that jobs left");
}

fn nice_levels_weigh_the_shares(_: &Lab) {
    let stage = Stage::default();
    let hogs = [-3, 0, 3].map(|level| stage.hog("hog").on("1").nice(level));
    let times = cpu_times(hogs.each_ref(), stage.go() + ms(50), ms(1200));
    assert_shared_by_weight(times, [1991.0, 1024.0, 526.0]);
}

fn makes_way_for_a_job_at_once(_: &Lab) {
    let stage = Stage::default();
    let _hogs = [-20, -20, 0, 0].map(|level| stage.hog("hog").nice(level));
    let periodic = stage.periodic("periodic", tag(2, 7, 7), ms(5), 15);
    stage.go();
    let longest = periodic.join().iter().map(Job::wait).max().unwrap();
    println!("a job waited {longest} at most");
    assert!(longest <= tolerance());
}

fn keeps_to_its_affinity(_: &Lab) {
    let stage = Stage::default();
    let work = |start| Job::run(start, Span::LONGEST, ms(15));
    let workers = [(); 3].map(|()| stage.thread("pinned", work).on("1"));
    stage.go();
    assert_eq!(workers.map(|worker| worker.join().cpus), [CpuSet::from_mask(0b10); 3]);
}
