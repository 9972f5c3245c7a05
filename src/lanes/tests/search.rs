//! Lanes are filled to the brim by random changes, and their grants held to the simulator. Times are
//! a few nanoseconds, so that ties are common.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::admission::tests::soundness::sets;
use crate::experiment::generate::Periodic;
use crate::policy::Policy;
use crate::sim::{Arrival, Settings, Simulation};

const CHANGES: usize = 60;

struct Case {
    rng: ChaCha8Rng,
    lanes: Lanes,
    cpus: usize,
    margin: Span,
    pinning: bool,
    /// Whether some threads insist, and the others may overload the CPUs.
    crowded: bool,
}

impl Case {
    /// Threads come, go and retag. Unless the case is crowded, a change that leaves one without a
    /// lane is refused.
    fn new(seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let (cpus, margin) = (rng.random_range(1..=4), Span([0, 0, 1, 3][rng.random_range(0..4)]));
        let lanes = Lanes::new(CpuSet::first(cpus), Costs::new(margin, 0.0));
        let (pinning, crowded) = (rng.random_bool(0.35), rng.random_bool(0.25));
        let mut case = Self { rng, lanes, cpus, margin, pinning, crowded };
        let keys = cpus * case.rng.random_range(2..5);
        for _ in 0..CHANGES {
            let (key, mut changed) = (case.rng.random_range(0..keys), case.lanes.clone());
            match (case.lanes.need(key).copied(), case.rng.random_range(0..10)) {
                (Some(_), 0) => changed.change(&[key], &[]),
                (Some(old), more @ 3..) => {
                    changed.change(&[], &[(key, Need { wcet: old.wcet + Span(more - 2), ..old })]);
                }
                _ => changed.change(&[], &[(key, case.need())]),
            }
            let was_safe = |&other: &Key| other != key && !case.lanes.outside.contains(&other);
            let evicted = changed.outside().filter(was_safe).find(|it| changed.needs[it].insists);
            assert_eq!(evicted, None, "seed {seed}");
            if changed.outside.is_empty() || crowded {
                case.lanes = changed;
            }
        }
        case
    }

    fn need(&mut self) -> Need {
        let rng = &mut self.rng;
        let period = rng.random_range(8..40) * rng.random_range(1..5);
        let deadline = if rng.random_bool(0.6) { period } else { rng.random_range(5..=period) };
        let wcet = rng.random_range(1..=deadline * 3 / 4);
        let all = (1 << self.cpus) - 1;
        let cpus = CpuSet::from_mask(if self.pinning { rng.random_range(1..=all) } else { all });
        let [wcet, deadline, period] = [wcet, deadline, period].map(Span);
        Need { wcet, deadline, period, cpus, insists: self.crowded && rng.random_bool(0.6) }
    }

    /// Whether a guaranteed thread misses, once every allowance is multiplied by `factor`.
    fn misses(&mut self, factor: i64) -> bool {
        let tasks = Vec::from_iter(self.lanes.needs.values().map(task));
        let mut grants = Vec::from_iter(self.lanes.grants().into_values());
        for grant in &mut grants {
            grant.limit = grant.limit * factor;
            grant.legs.iter_mut().flatten().for_each(|leg| leg.allowance = leg.allowance * factor);
        }
        let settings = Settings {
            margin: self.margin,
            duration: Some(Span(2000)),
            ..Settings::new(self.cpus)
        };
        [(0.0, 0.0), (0.3, 0.0), (0.1, 0.3), (0.6, 0.1)].into_iter().any(|(late, early)| {
            let mut earliest = vec![Instant::ZERO; tasks.len()];
            let mut next = |index: usize| {
                let (task, rng) = (&tasks[index], &mut self.rng);
                let delay = if rng.random_bool(late) { rng.random_range(1..20) } else { 0 };
                let mut job = Arrival::of(task, earliest[index] + Span(delay));
                if rng.random_bool(early) {
                    job.actual = Span(rng.random_range(1..=task.wcet.0));
                }
                earliest[index] = job.release + task.period?;
                Some(job)
            };
            let simulation = Simulation::new(&tasks, &settings).grants(Some(grants.clone()));
            let outcome = simulation.jobs(&mut next).run(Policy::LlzlPlus);
            let mut threads = outcome.tasks.iter().zip(&grants);
            threads.any(|(task, grant)| grant.is_guaranteed() && task.missed != Some(0))
        })
    }

    /// Which of the hard things the case has.
    fn traits(&self) -> [(&'static str, bool); 6] {
        let (grants, Lanes { needs, outside, packing }) = (self.lanes.grants(), &self.lanes);
        let is_shared = packing.lanes.iter().any(|lane| lane.pieces.len() > 1);
        [
            ("one CPU", self.cpus == 1),
            ("a split", grants.values().any(|grant| grant.legs[1].is_some())),
            ("affinity", needs.values().any(|need| need.cpus.len() < self.cpus)),
            ("short deadlines", needs.values().any(|need| need.deadline < need.period)),
            ("unproven neighbours", !outside.is_empty()),
            ("a lane over 95% full", packing.fullest() > 0.95),
        ]
        .map(|(name, has)| (name, has && is_shared))
    }
}

#[test]
fn no_thread_with_a_lane_misses() {
    let mut counts = BTreeMap::<&str, u64>::new();
    for seed in 0..sets() {
        let mut case = Case::new(seed);
        assert!(!case.misses(1), "seed {seed}: {:#?}", case.lanes);
        for (name, has) in case.traits() {
            *counts.entry(name).or_default() += u64::from(has);
        }
    }
    assert!(counts.values().all(|&count| count > sets() / 20), "{counts:?}");
}

#[test]
fn the_search_finds_misses_when_allowances_are_doubled() {
    let found = (0..sets()).filter(|&seed| Case::new(seed).misses(2)).count() as u64;
    assert!(found > sets() / 10, "{found}");
}

#[test]
fn the_costs_cover_slow_switches() {
    let (margin, switch_cost) = (Span::micros(300), Span::micros(50));
    let duration = Some(Span::secs(1));
    let settings = Settings { margin, switch_cost, duration, ..Settings::new(4) };
    let missing = |costs| {
        let misses = |&index: &u64| {
            let tasks = Periodic::model(0.85).generate(4, index).unwrap();
            let grants = plan(&tasks, CpuSet::first(4), costs);
            let is_guaranteed = grants.iter().all(Grant::is_guaranteed);
            let simulation = Simulation::new(&tasks, &settings).grants(Some(grants));
            is_guaranteed && simulation.run(Policy::LlzlPlus).missed != Some(0)
        };
        (0..30).filter(misses).count()
    };
    assert_eq!(missing(Costs::new(margin, 0.0)), 0);
    assert_ne!(missing(ideal()), 0);
}
