//! `scx_llzl sim`: a workload on simulated CPUs, under one policy after another.

use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::input::{Input, check_duration};
use crate::bad_input;
use crate::cpus::{CpuSet, MAX_CPUS};
use crate::outcome::{Outcome, Outcomes};
use crate::policy::{DEFAULT_QUANTUM, Policy};
use crate::sim::{self, Settings, Simulation};
use crate::text::some_of;
use crate::time::{Instant, Span};
use crate::trace::{self, Header, Source, Writer};
use crate::workload::{Task, Workload};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    input: Input,
    /// How many CPUs to simulate
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MAX_CPUS as i64))]
    cpus: u16,
    /// The policies to compare
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', default_value = "llzl-plus")]
    policy: Vec<Policy>,
    /// How long jobs are released for; all of them run to their end [default: the file's own, or
    /// else whole hyperperiods for 1 s to 1 min after the last task begins]
    #[arg(long, value_name = "T")]
    duration: Option<Span>,
    /// The laxity that counts as zero
    #[arg(long, value_name = "T", default_value = "0us")]
    margin: Span,
    /// How long a CPU takes to begin each job that it is given
    #[arg(long, value_name = "T", default_value = "0us")]
    switch_cost: Span,
    /// The longest that llzl-plus may choose to keep any job waiting
    #[arg(long, value_name = "T", value_parser = crate::tag::parse_allowance)]
    allowance: Option<Span>,
    /// How often llf decides again
    #[arg(long, value_name = "T", default_value_t = DEFAULT_QUANTUM)]
    quantum: Span,
    /// List every job
    #[arg(long)]
    jobs: bool,
    /// Record a trace for `report`; with several policies, each name goes before FILE's extension
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let workload = self.input.load()?;
        let settings = Settings {
            margin: self.margin,
            switch_cost: self.switch_cost,
            quantum: self.quantum,
            duration: self.duration.or(workload.duration),
            job_log: self.jobs,
            ..Settings::new(self.cpus.into())
        };
        self.check(&workload.tasks, &settings)?;
        let notes = notes(&workload, &settings);
        let simulate = |&policy| {
            let outcome = self.simulate(&workload, policy, &settings)?;
            Ok(Outcome { notes: notes.clone(), ..outcome })
        };
        let outcomes =
            Outcomes { results: self.policy.iter().map(simulate).collect::<Result<_>>()? };
        let mut out = BufWriter::new(std::io::stdout().lock());
        outcomes.write(&mut out, self.json)?;
        Ok(out.flush()?)
    }

    fn check(&self, tasks: &[Task], settings: &Settings) -> Result<()> {
        check_duration(self.duration)?;
        if self.quantum <= self.switch_cost && self.policy.contains(&Policy::Llf) {
            bad_input!(
                "under llf the quantum ({}) must be longer than a switch ({}); raise --quantum",
                self.quantum,
                self.switch_cost
            );
        }
        for task in tasks {
            let first = task.cpus.and_then(|cpus| cpus.lowest());
            if let Some(first) = first.filter(|&first| first >= settings.cpus) {
                bad_input!(
                    "task '{}' may run on no CPU below {first}, and the last here is {}; give --cpus {} or more",
                    task.name,
                    settings.cpus - 1,
                    first + 1
                );
            }
        }
        for &policy in &self.policy {
            sim::check_size(tasks, policy, settings)?;
            self.input.check_trace(self.trace_path(policy))?;
        }
        Ok(())
    }

    fn trace_path(&self, policy: Policy) -> Option<PathBuf> {
        Some(trace::path_for(self.trace.as_deref()?, policy, self.policy.len()))
    }

    fn simulate(
        &self,
        workload: &Workload,
        policy: Policy,
        settings: &Settings,
    ) -> Result<Outcome> {
        let simulation = Simulation::new(&workload.tasks, settings).allowance(self.allowance);
        let Some(path) = self.trace_path(policy) else { return Ok(simulation.run(policy)) };
        let domains = vec![CpuSet::first(settings.cpus)];
        let header = Header { source: Source::Simulator, policy, margin: settings.margin, domains };
        let mut writer = Writer::create(&path, &header)?;
        let mut written = Ok(());
        let mut write = |record| {
            if written.is_ok() {
                written = writer.write(&record);
            }
        };
        let outcome = simulation.trace(&mut write).run(policy);
        written.and_then(|()| writer.finish()).with_context(|| {
            format!(
                "cannot write the trace {}; make room, or give a shorter --duration",
                path.display()
            )
        })?;
        Ok(outcome)
    }
}

/// Where the simulation and the workload part ways.
fn notes(workload: &Workload, settings: &Settings) -> Vec<String> {
    let Workload { tasks, unmodelled, .. } = workload;
    let mut notes: Vec<_> = unmodelled.iter().map(|what| format!("not modelled: {what}")).collect();
    if tasks.iter().any(|task| task.habits.lock.is_some()) {
        notes.push("not modelled: locks, which only `run` takes".into());
    }
    if tasks.is_empty() {
        notes.push("the workload has no real-time thread, so there was nothing to simulate".into());
    }
    let end = settings.duration.map_or(Instant::NEVER, |duration| Instant::ZERO + duration);
    let overruns = |task: &Task| task.actual.is_some_and(|actual| actual > task.wcet);
    let never_run = "first released after the duration, and so never run";
    notes.extend(note_on(tasks, never_run, |task| task.release >= end));
    notes.extend(note_on(
        tasks,
        "over the WCET, and so given only idle CPUs for the excess",
        overruns,
    ));
    notes
}

/// `remark`, with the tasks that it is true of, if there are any.
fn note_on(tasks: &[Task], remark: &str, applies: impl Fn(&Task) -> bool) -> Option<String> {
    let names = some_of(
        tasks.iter().filter(|task| applies(task)).map(|task| format!("'{}'", task.name)),
        1,
    );
    (!names.is_empty()).then(|| format!("{remark}: {names}"))
}
