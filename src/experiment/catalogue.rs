//! The experiments: what each one varies, and what it holds fixed.

use clap::ValueEnum;

use super::generate::{Aperiodic, Periodic};
use crate::bad_input;
use crate::error::BadInput;
use crate::sim::{Late, Settings};
use crate::time::Span;
use crate::workload::Task;

/// The load of the sweeps that vary something else: there the policies are well apart.
const FIXED_LOAD: f64 = 0.6;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, strum::Display)]
#[strum(serialize_all = "kebab-case")]
pub enum Experiment {
    /// The paper's one-off jobs, by load
    Load,
    /// The paper's one-off jobs, by the ratio of laxity to WCET
    Laxity,
    /// The paper's one-off jobs, by arrival rate
    Arrival,
    /// Periodic sets with periods from 1 to 100 ms, by load
    Periodic,
    /// Periodic sets with periods from 10 to 200 ms, by load
    Baseline,
    /// The paper's one-off jobs past full load, with late jobs running on
    Overload,
    /// Periodic sets past full load
    PeriodicOverload,
}

/// Changes to the sets that an experiment would generate.
#[derive(Debug, Clone, Copy, Default, clap::Args)]
pub struct Shape {
    /// CPUs [default: 5 for one-off jobs, 4 for periodic sets]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=64))]
    pub cpus: Option<u16>,
    /// One-off jobs or periodic tasks in a set [default: 100 jobs, 16 tasks]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=2000))]
    pub tasks: Option<u16>,
    /// The unit of time of one-off jobs, up to 1s [default: 1ms]
    #[arg(long, value_name = "T")]
    pub tick: Option<Span>,
}

/// One value of an experiment's parameter: the sets there, and how they are simulated.
#[derive(Debug, Clone)]
pub struct Point {
    pub experiment: Experiment,
    pub value: f64,
    pub settings: Settings,
    sets: Sets,
}

#[derive(Debug, Clone)]
enum Sets {
    Aperiodic(Aperiodic),
    Periodic(Periodic),
}

impl Experiment {
    /// What it varies.
    pub fn parameter(self) -> &'static str {
        match self {
            Self::Laxity => "laxity ratio",
            Self::Arrival => "arrival rate",
            _ => "load",
        }
    }

    /// Whether nearly every set misses, so that the share of jobs missed is what matters.
    pub fn is_overload(self) -> bool {
        matches!(self, Self::Overload | Self::PeriodicOverload)
    }

    pub fn default_values(self) -> &'static [f64] {
        match self {
            Self::Load => &[0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0],
            Self::Laxity => &[0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0],
            Self::Arrival => &[0.01, 0.02, 0.04, 0.06, 0.08, 0.1],
            Self::Periodic | Self::Baseline => &[0.5, 0.6, 0.7, 0.8, 0.9, 0.95],
            Self::Overload | Self::PeriodicOverload => &[0.9, 1.0, 1.1, 1.2, 1.3, 1.5],
        }
    }

    pub fn default_sets(self) -> u64 {
        match self {
            Self::Load | Self::Laxity | Self::Arrival => 2000,
            Self::Periodic | Self::Overload => 300,
            Self::Baseline | Self::PeriodicOverload => 100,
        }
    }

    pub fn point(self, value: f64, shape: &Shape) -> Result<Point, BadInput> {
        let (least, most) = match self {
            Self::Laxity => (0.0, 20.0),
            Self::Arrival => (0.001, 10.0),
            _ => (0.01, 4.0),
        };
        if !(least..=most).contains(&value) {
            bad_input!(
                "--at: the {} must be from {least} to {most}, not {value}",
                self.parameter()
            );
        }
        if let Some(tick) = shape.tick.filter(|tick| !(Span(1)..=Span::secs(1)).contains(tick)) {
            bad_input!("--tick must be from 1ns to 1s, not {tick}");
        }
        let fixed = Aperiodic::paper(FIXED_LOAD);
        let (sets, settings) = match self {
            Self::Load => shape.aperiodic(Aperiodic::paper(value), Late::Drop),
            Self::Laxity => shape.aperiodic(Aperiodic { laxity_ratio: value, ..fixed }, Late::Drop),
            Self::Arrival => {
                shape.aperiodic(Aperiodic { arrival_rate: value, ..fixed }, Late::Drop)
            }
            Self::Overload => shape.aperiodic(Aperiodic::paper(value), Late::RunOn),
            Self::Periodic | Self::PeriodicOverload => shape.periodic(Periodic::model(value)),
            Self::Baseline => shape.periodic(Periodic::baseline(value)),
        };
        Ok(Point { experiment: self, value, settings, sets })
    }
}

impl Shape {
    /// LLF decides again at every tick.
    fn aperiodic(&self, mut sets: Aperiodic, late: Late) -> (Sets, Settings) {
        sets.cpus = self.cpus.map_or(sets.cpus, usize::from);
        sets.jobs = self.tasks.map_or(sets.jobs, usize::from);
        sets.tick = self.tick.unwrap_or(sets.tick);
        let settings = Settings { quantum: sets.tick, late, ..Settings::new(sets.cpus) };
        (Sets::Aperiodic(sets), settings)
    }

    /// A run lasts three of the longest periods, and LLF decides ten times in the shortest.
    fn periodic(&self, mut sets: Periodic) -> (Sets, Settings) {
        sets.cpus = self.cpus.map_or(sets.cpus, usize::from);
        sets.tasks = self.tasks.map_or(sets.tasks, usize::from);
        let duration = sets.periods.iter().max().map(|&longest| longest * 3);
        let quantum = sets.periods.iter().min().map_or(Span(1), |&shortest| shortest / 10);
        let settings = Settings { quantum, duration, ..Settings::new(sets.cpus) };
        (Sets::Periodic(sets), settings)
    }
}

impl Point {
    /// Set number `index` of those that `seed` gives.
    pub fn generate(&self, seed: u64, index: u64) -> Result<Vec<Task>, BadInput> {
        match &self.sets {
            Sets::Aperiodic(sets) => Ok(sets.generate(seed, index)),
            Sets::Periodic(sets) => sets.generate(seed, index),
        }
    }
}
