//! The suites, one for each kind of question.

mod agent;
mod cost;
mod deadlines;
mod latency;
mod shortest;
mod untagged;

use std::fmt;

use anyhow::ensure;
use clap::ValueEnum;
use scx_llzl::time::{Instant, Span};
use scx_llzl::workload::Task;
use serde::{Deserialize, Serialize};

use crate::bench::Bench;
use crate::contender::OURS;
use crate::kernel_log::KernelLog;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Suite {
    Periodic,
    Aperiodic,
    Overload,
    Latency,
    Margin,
    Cost,
    Untagged,
    Agent,
    Shortest,
    Soak,
}

impl Suite {
    pub fn run(self, bench: &Bench) {
        match self {
            Self::Periodic => deadlines::periodic(bench),
            Self::Aperiodic => deadlines::aperiodic(bench),
            Self::Overload => deadlines::overload(bench),
            Self::Margin => deadlines::margin(bench),
            Self::Latency => latency::run(bench),
            Self::Cost => cost::run(bench),
            Self::Untagged => untagged::run(bench),
            Self::Agent => agent::run(bench),
            Self::Shortest => shortest::run(bench),
            Self::Soak => soak(bench),
        }
    }
}

impl fmt::Display for Suite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

fn soak(bench: &Bench) {
    bench.each(&[OURS], |contender| {
        bench.load(contender, bench.loading(), |_| {
            let length = bench.size(bench.settings.soak, Span::secs(3));
            let mut log = KernelLog::from_now();
            let found = crate::soak::run(length, bench.settings.seed)?;
            let faults = log.faults(&[]);
            let values = [
                ("seconds", length.ratio(Span::secs(1))),
                ("tags", found.tags as f64),
                ("jobs", found.jobs as f64),
                ("missed", found.missed as f64),
                ("agent_growth_kb", found.growth.agent_kb as f64),
                ("kernel_growth_kb", found.growth.kernel_kb as f64),
                ("warnings", faults.len() as f64),
            ];
            bench.record(contender, "", 0.0, &values);
            ensure!(faults.is_empty(), "{}", faults.join("\n"));
            found.check()
        })
    });
}

/// A periodic task whose deadline is its period, and whose jobs burn exactly `work`.
fn periodic_task(number: usize, offset: Span, wcet: Span, period: Span, work: Span) -> Task {
    Task {
        name: format!("t{number}"),
        release: Instant::ZERO + offset,
        wcet,
        deadline: period,
        period: Some(period),
        cpus: None,
        actual: Some(work),
    }
}
