//! Runs the sets of one point under every policy, in parallel.
//!
//! Only whole numbers are added up, so the result does not depend on the number of threads.

use rayon::prelude::*;
use serde::Serialize;

use super::{Point, optimum};
use crate::admission::{Platform, Verdict, assess};
use crate::cpus::CpuSet;
use crate::error::BadInput;
use crate::policy::Policy;
use crate::sim::{Settings, default_duration, simulate};
use crate::workload::Task;

/// The version of a [`Row`]'s columns.
const FORMAT: u32 = 1;

/// How one policy, or the optimum, did at one point. The optimum only says which sets are
/// feasible, so it has none of the optional figures.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub struct Row {
    pub(crate) format: u32,
    pub(crate) experiment: String,
    pub(crate) parameter: &'static str,
    pub(crate) value: f64,
    pub(crate) cpus: usize,
    pub(crate) seed: u64,
    pub(crate) sets: u64,
    pub(crate) policy: &'static str,
    /// Sets with no miss.
    pub(crate) clean_percent: f64,
    /// Periodic sets that admission guarantees, with no margin and no untagged share.
    pub(crate) guaranteed_percent: Option<f64>,
    pub(crate) missed_jobs_percent: Option<f64>,
    pub(crate) preemptions_per_job: Option<f64>,
    /// Over only those sets in which no policy missed.
    pub(crate) clean_preemptions_per_job: Option<f64>,
    pub(crate) migrations_per_job: Option<f64>,
    /// The least index of a set with a miss, from which to make a workload.
    pub(crate) first_missed_set: Option<u64>,
}

/// One policy's sums over some sets.
#[derive(Debug, Clone, Copy, Default, derive_more::Add)]
struct Sums {
    clean_sets: u64,
    #[add(skip)]
    first_missed_set: Option<u64>,
    assessed_sets: u64,
    guaranteed_sets: u64,
    jobs: u64,
    missed: u64,
    preemptions: u64,
    migrations: u64,
    /// In the sets in which no policy missed.
    clean_jobs: u64,
    clean_preemptions: u64,
}

/// For each of [`Policy::ALL`], and last for the optimum.
type Totals = [Sums; Policy::ALL.len() + 1];

/// Runs sets 0 to `sets - 1`, and calls `progress` after each.
pub fn measure(
    point: &Point,
    seed: u64,
    sets: u64,
    progress: impl Fn() + Sync,
) -> Result<Vec<Row>, BadInput> {
    let one = |index| point.generate(seed, index).map(|tasks| run_set(point, &tasks, index));
    let add = |a: Totals, b: Totals| Ok(std::array::from_fn(|column| a[column].plus(b[column])));
    let results = (0..sets).into_par_iter().map(one).inspect(|_| progress());
    let totals = results.try_reduce(Totals::default, add)?;
    let names = Policy::ALL.map(Policy::name).into_iter().chain(["optimum"]);
    let row = |(policy, sums): (&'static str, Sums)| Row {
        format: FORMAT,
        experiment: point.experiment.to_string(),
        parameter: point.experiment.parameter(),
        value: point.value,
        cpus: point.settings.cpus,
        seed,
        sets,
        policy,
        clean_percent: ratio(sums.clean_sets * 100, sets).unwrap_or_default(),
        guaranteed_percent: ratio(sums.guaranteed_sets * 100, sums.assessed_sets),
        missed_jobs_percent: ratio(sums.missed * 100, sums.jobs),
        preemptions_per_job: ratio(sums.preemptions, sums.jobs),
        clean_preemptions_per_job: ratio(sums.clean_preemptions, sums.clean_jobs),
        migrations_per_job: ratio(sums.migrations, sums.jobs),
        first_missed_set: sums.first_missed_set,
    };
    Ok(names.zip(totals).map(row).collect())
}

fn run_set(point: &Point, tasks: &[Task], index: u64) -> Totals {
    let settings = &point.settings;
    let outcomes = Policy::ALL.map(|policy| simulate(tasks, policy, settings));
    let all_clean = u64::from(outcomes.iter().all(|outcome| outcome.missed == Some(0)));
    let duration = settings.duration.unwrap_or_else(|| default_duration(tasks));
    let periodic = tasks.iter().all(|task| task.period.is_some());
    let of_set = |clean: bool| Sums {
        clean_sets: clean.into(),
        first_missed_set: (!clean).then_some(index),
        ..Sums::default()
    };
    std::array::from_fn(|column| match outcomes.get(column) {
        None => of_set(optimum::is_feasible(tasks, settings.cpus, duration)),
        Some(outcome) => Sums {
            assessed_sets: periodic.into(),
            guaranteed_sets: (periodic && is_guaranteed(tasks, settings, Policy::ALL[column]))
                .into(),
            jobs: outcome.jobs,
            missed: outcome.missed.unwrap_or_default(),
            preemptions: outcome.preemptions,
            migrations: outcome.migrations,
            clean_jobs: outcome.jobs * all_clean,
            clean_preemptions: outcome.preemptions * all_clean,
            ..of_set(outcome.missed == Some(0))
        },
    })
}

fn is_guaranteed(tasks: &[Task], settings: &Settings, policy: Policy) -> bool {
    let cpus = CpuSet::first(settings.cpus);
    let platform = Platform { cpus, policy, margin: settings.margin, untagged_share: 0.0 };
    assess(tasks, &platform).verdict == Verdict::Guaranteed
}

impl Sums {
    fn plus(self, other: Self) -> Self {
        let first = self.first_missed_set.into_iter().chain(other.first_missed_set).min();
        Self { first_missed_set: first, ..self + other }
    }
}

/// To six decimals.
fn ratio(count: u64, of: u64) -> Option<f64> {
    (of > 0).then(|| (count as f64 / of as f64 * 1e6).round() / 1e6)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::experiment::{Experiment, Shape};

    /// The rows of llzl-plus, llzl, edzl, edf, llf and the optimum.
    fn rows(experiment: Experiment, value: f64, sets: u64) -> [Row; 6] {
        let point = experiment.point(value, &Shape::default()).unwrap();
        measure(&point, 1, sets, || ()).unwrap().try_into().unwrap()
    }

    #[test]
    fn llzl_is_near_the_optimum_with_fewer_preemptions_than_edf() {
        let all = rows(Experiment::Load, 0.6, 150);
        let [_, llzl, _, edf, _, optimum] = &all;
        assert!(all.iter().all(|row| row.clean_percent <= optimum.clean_percent), "{all:#?}");
        assert!((70.0..90.0).contains(&optimum.clean_percent), "{optimum:?}");
        assert!(llzl.clean_percent > optimum.clean_percent - 6.0, "{llzl:?}");
        assert!(edf.clean_percent < 50.0, "{edf:?}");
        assert!(llzl.preemptions_per_job < edf.preemptions_per_job);
    }

    #[test]
    fn admission_guarantees_some_of_the_sets_that_do_not_miss() {
        let [_, llzl, .., optimum] = rows(Experiment::Baseline, 0.3, 20);
        assert!((1.0..llzl.clean_percent).contains(&llzl.guaranteed_percent.unwrap()), "{llzl:?}");
        assert_eq!(optimum.guaranteed_percent, None);
    }

    #[test]
    fn in_periodic_overload_no_set_is_feasible_and_missed_jobs_tell_policies_apart() {
        let [plus, _, _, edf, _, optimum] = rows(Experiment::PeriodicOverload, 1.1, 4);
        assert!(
            Some(0.0) < plus.missed_jobs_percent
                && plus.missed_jobs_percent < edf.missed_jobs_percent
        );
        assert_eq!((optimum.clean_percent, optimum.missed_jobs_percent), (0.0, None));
    }
}
