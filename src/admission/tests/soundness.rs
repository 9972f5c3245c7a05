//! Verdicts held to the simulator. Times are a few nanoseconds, so that ties are common.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::sim::{Arrival, Late, Settings, Simulation, simulate};

const DURATION: Span = Span(400);

/// How many sets each test draws. `SOUNDNESS_SETS` asks for a longer search.
pub fn sets() -> u64 {
    std::env::var("SOUNDNESS_SETS").map_or(400, |count| count.parse().unwrap())
}

struct Case {
    rng: ChaCha8Rng,
    platform: Platform,
    pinning: bool,
    /// The chance that a task is a one-off job.
    one_offs: f64,
    /// Whether tasks start tiny, with periods far apart. The order of the queue matters most then.
    small: bool,
}

impl Case {
    fn new(seed: u64, policy: Policy) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let cpus = CpuSet::first(rng.random_range(1..=4));
        let margin = Span(rng.random_range(0..3));
        // The simulator has no untagged work, and the tests are at their boldest without it.
        let platform = Platform { cpus, policy, margin, untagged_share: 0.0 };
        let one_offs = [0.0, 0.0, 0.3, 1.0][rng.random_range(0..4)];
        Self { pinning: rng.random_bool(0.3), small: rng.random_bool(0.4), one_offs, platform, rng }
    }

    fn task(&mut self) -> Task {
        let rng = &mut self.rng;
        let period = rng.random_range(4..60) * if self.small { rng.random_range(1..5) } else { 1 };
        let deadline = if rng.random_bool(0.5) { period } else { rng.random_range(3..=period) };
        let longest = if self.small { deadline / 12 } else { deadline - 2 };
        let wcet = 1 + (longest as f64 * rng.random::<f64>().powi(2)) as i64;
        let mask = rng.random_range(1..1 << self.platform.cpus.len());
        Task {
            release: Instant(rng.random_range(0..30) * rng.random_range(0..2)),
            wcet: Span(wcet),
            deadline: Span(deadline),
            period: (!rng.random_bool(self.one_offs)).then_some(Span(period)),
            cpus: self.pinning.then(|| CpuSet::from_mask(mask)),
            ..job("t", 0, 0, 0)
        }
    }

    /// Adds tasks and lengthens them while `accepts` allows, since a flaw shows only at the edge.
    fn fullest_set(&mut self, accepts: impl Fn(&[Task], &Platform) -> bool) -> Vec<Task> {
        let mut tasks: Vec<Task> = Vec::new();
        for step in 0..40 {
            let mut larger = tasks.clone();
            if step < if self.small { 22 } else { 14 } || tasks.is_empty() {
                larger.push(self.task());
            } else {
                larger[self.rng.random_range(0..tasks.len())].wcet += Span(1 + step % 3);
            }
            if accepts(&larger, &self.platform) {
                tasks = larger;
            }
        }
        tasks
    }

    fn settings(&self) -> Settings {
        Settings {
            margin: self.platform.margin,
            quantum: Span(3),
            duration: Some(DURATION),
            late: Late::Stop,
            ..Settings::new(self.platform.cpus.len())
        }
    }

    /// Whether a job misses under `policy`, when some releases are late and some jobs finish early.
    fn misses(&mut self, tasks: &[Task], policy: Policy) -> bool {
        let settings = self.settings();
        let chances = [(0.0, 0.0), (0.3, 0.0), (0.1, 0.3), (0.6, 0.1)];
        chances.into_iter().any(|(late, early)| {
            let mut earliest: Vec<_> = tasks.iter().map(|task| Some(task.release)).collect();
            let mut next = |index: usize| {
                let (task, rng) = (&tasks[index], &mut self.rng);
                let mut job = Arrival::of(task, earliest[index]?);
                if task.period.is_some() && rng.random_bool(late) {
                    job = Arrival::of(task, job.release + Span(rng.random_range(1..12)));
                }
                if rng.random_bool(early) {
                    job.actual = Span(rng.random_range(1..=task.wcet.0));
                }
                earliest[index] = task.period.map(|period| job.release + period);
                Some(job)
            };
            Simulation::new(tasks, &settings).jobs(&mut next).run(policy).missed != Some(0)
        })
    }
}

pub fn is_guaranteed(tasks: &[Task], platform: &Platform) -> bool {
    assess(tasks, platform).verdict == Verdict::Guaranteed
}

/// Holds the sets that `accepts` takes to the simulator, and counts those with more tasks than CPUs.
fn crowded_sets_without_a_miss(accepts: fn(&[Task], &Platform) -> bool, policy: Policy) -> u64 {
    let crowded = |&seed: &u64| {
        let mut case = Case::new(seed, policy);
        let tasks = case.fullest_set(accepts);
        assert!(!case.misses(&tasks, policy), "seed {seed}: {:?}: {tasks:#?}", case.platform);
        tasks.len() > case.platform.cpus.len()
    };
    (0..sets()).filter(crowded).count() as u64
}

#[test]
fn no_guaranteed_set_misses() {
    for policy in Policy::ALL {
        assert!(crowded_sets_without_a_miss(is_guaranteed, policy) > sets() / 2, "{policy}");
    }
}

#[test]
fn no_set_that_passes_the_linear_test_misses() {
    let passes = |tasks: &[Task], platform: &Platform| {
        let clusters = cluster::split(tasks.iter(), platform.cpus);
        tasks.iter().all(|task| task.wcet + platform.margin <= task.deadline)
            && clusters.iter().all(|cluster| guarantee::analyse_large(cluster, platform).is_ok())
    };
    for policy in WITHOUT_LANES {
        assert!(crowded_sets_without_a_miss(passes, policy) > sets() / 2, "{policy}");
    }
}

#[test]
fn the_search_finds_the_misses_of_a_test_that_is_meant_for_another_policy() {
    for (proven, run) in [(Policy::Llzl, Policy::Edf), (Policy::Edf, Policy::Llzl)] {
        let misses = |seed| {
            let mut case = Case::new(seed, proven);
            let tasks = case.fullest_set(is_guaranteed);
            case.misses(&tasks, run)
        };
        assert!((0..sets()).any(misses), "{proven} run as {run}");
    }
}

#[test]
fn every_set_with_an_overfull_interval_misses() {
    let mut overfull = 0;
    for seed in 0..sets() {
        let mut case = Case::new(seed, Policy::Llf);
        let tasks: Vec<Task> = (0..case.platform.cpus.len() * 3).map(|_| case.task()).collect();
        let clusters = cluster::split(tasks.iter(), case.platform.cpus);
        if clusters.iter().any(|cluster| interval::check(cluster).is_err()) {
            overfull += 1;
            for policy in Policy::ALL {
                let missed = simulate(&tasks, policy, &case.settings()).missed;
                assert_ne!(missed, Some(0), "seed {seed}: {policy}: {tasks:#?}");
            }
        }
    }
    assert!(overfull > sets() / 20, "{overfull}");
}
