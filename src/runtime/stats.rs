//! Live statistics, served through scx_stats.

use std::fmt;
use std::io::Write;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use scx_stats::prelude::*;
use scx_stats_derive::Stats;
use serde::{Deserialize, Serialize};

use super::bpf::Bpf;
use super::domains::Layout;
use crate::cpus::CpuSet;
use crate::misses::Misses;
use crate::sys::bpf::Tables;
use crate::time::Span;

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize, Stats)]
#[stat(top)]
pub struct Metrics {
    #[stat(desc = "Threads that are tagged now")]
    pub tagged: u64,
    #[stat(desc = "Jobs released")]
    pub jobs: u64,
    #[stat(desc = "Jobs that ended after their deadlines")]
    pub missed: u64,
    #[stat(desc = "Jobs that could not be told from the next, and may have missed")]
    pub unclear: u64,
    #[stat(desc = "Jobs that used up their WCET")]
    pub overruns: u64,
    #[stat(desc = "Times that a job took another's CPU")]
    pub preemptions: u64,
    #[stat(desc = "Times that a job went on running on another CPU")]
    pub migrations: u64,
    #[stat(desc = "Turns that untagged work took from jobs, for its share")]
    pub untagged_turns: u64,
    #[stat(desc = "Timers that fired")]
    pub timers: u64,
    #[stat(desc = "The latest that a timer has fired since the start, in nanoseconds")]
    pub max_timer_lateness_ns: i64,
    #[stat(desc = "Trace events lost because the agent fell behind")]
    pub dropped_events: u64,
}

impl Metrics {
    /// Adds what a loaded BPF half has counted.
    fn plus(mut self, tables: &Tables, layout: &Layout) -> Self {
        self.tagged = tables.nr_tags().into();
        self.dropped_events += u64::from(tables.dropped_events());
        for counts in (0..layout.domains.len()).map(|id| tables.counts(id)) {
            self.jobs += counts.jobs;
            self.missed += counts.missed;
            self.unclear = self.unclear.wrapping_add(counts.unclear);
            self.overruns += counts.overruns;
            self.preemptions += counts.preemptions;
            self.migrations += counts.migrations;
        }
        for cpu in layout.domains.iter().flat_map(CpuSet::iter).map(|id| tables.cpu(id)) {
            self.untagged_turns += cpu.turns;
            self.timers += cpu.timers;
            self.max_timer_lateness_ns = self.max_timer_lateness_ns.max(cpu.max_timer_lateness);
        }
        self
    }

    fn since(self, earlier: Self) -> Self {
        Self {
            jobs: self.jobs.wrapping_sub(earlier.jobs),
            missed: self.missed.wrapping_sub(earlier.missed),
            unclear: self.unclear.saturating_sub(earlier.unclear),
            overruns: self.overruns.wrapping_sub(earlier.overruns),
            preemptions: self.preemptions.wrapping_sub(earlier.preemptions),
            migrations: self.migrations.wrapping_sub(earlier.migrations),
            untagged_turns: self.untagged_turns.wrapping_sub(earlier.untagged_turns),
            timers: self.timers.wrapping_sub(earlier.timers),
            dropped_events: self.dropped_events.wrapping_sub(earlier.dropped_events),
            ..self
        }
    }
}

impl fmt::Display for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { tagged, jobs, overruns, preemptions, migrations, .. } = self;
        let missed = Misses { sure: self.missed, unclear: self.unclear };
        write!(f, "{tagged} tagged, {jobs} jobs, {missed} missed, {overruns} overruns, ")?;
        write!(f, "{preemptions} preemptions, {migrations} migrations, ")?;
        write!(f, "{} untagged turns, {} timers", self.untagged_turns, self.timers)?;
        write!(f, " (at worst {} late)", Span(self.max_timer_lateness_ns))?;
        if self.unclear > 0 {
            write!(f, ", {} jobs could not be told apart", self.unclear)?;
        }
        match self.dropped_events {
            0 => Ok(()),
            count => write!(f, ", {count} events dropped"),
        }
    }
}

/// Reads the counters straight from BPF's memory, and carries them across reloads.
#[derive(Default)]
pub(crate) struct Meter(Mutex<Readings>);

#[derive(Default)]
struct Readings {
    live: Option<(Arc<Tables>, Layout)>,
    earlier: Option<Metrics>,
}

impl Readings {
    fn totals(&self) -> Option<Metrics> {
        let Some((tables, layout)) = &self.live else { return self.earlier };
        Some(self.earlier.unwrap_or_default().plus(tables, layout))
    }
}

impl Meter {
    pub fn watch(&self, bpf: &Bpf) {
        self.lock().live = Some((Arc::clone(&bpf.tables), bpf.layout.clone()));
    }

    pub fn unwatch(&self) {
        let mut readings = self.lock();
        *readings = Readings { live: None, earlier: readings.totals() };
    }

    /// `None` until the scheduler has been loaded.
    pub fn totals(&self) -> Option<Metrics> {
        self.lock().totals()
    }

    fn lock(&self) -> MutexGuard<'_, Readings> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Each answer counts from the client's last request, as with other scx schedulers.
fn server_data(meter: Arc<Meter>) -> StatsServerData<(), ()> {
    let open: Box<dyn StatsOpener<(), ()>> = Box::new(move |_| {
        let meter = Arc::clone(&meter);
        let mut last = meter.totals().unwrap_or_default();
        let reader: Box<dyn StatsReader<(), ()>> = Box::new(move |_, _| {
            let totals = meter.totals().unwrap_or_default();
            totals.since(std::mem::replace(&mut last, totals)).to_json()
        });
        Ok(reader)
    });
    StatsServerData::new().add_meta(Metrics::meta()).add_ops("top", StatsOps { open, close: None })
}

pub(crate) fn serve(meter: Arc<Meter>) -> Result<StatsServer<(), ()>> {
    StatsServer::new(server_data(meter)).launch().context("cannot serve statistics")
}

pub(crate) fn describe() -> Result<()> {
    server_data(Arc::default()).describe_meta(&mut std::io::stdout(), None)
}

/// Prints a line for each interval, until the process ends.
pub(crate) fn monitor(interval: Duration) -> Result<()> {
    let print = |metrics: Metrics| Ok(writeln!(std::io::stdout(), "[scx_llzl] {metrics}")?);
    scx_utils::monitor_stats(&[], interval, || false, print)
}
