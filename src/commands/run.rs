//! `scx_llzl run`: a workload with real threads, under one scheduler after another.

use std::path::PathBuf;

use anyhow::Result;

use super::input::{Input, check_duration};
use crate::admission::Admit;
use crate::bad_input;
use crate::outcome::{Outcome, Outcomes};
use crate::run::rt_app::Runner;
use crate::run::{Loading, Stage, Under, table};
use crate::runtime::Engine;
use crate::text::printable;
use crate::time::Span;
use crate::trace::path_for;
use crate::workload::Workload;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    input: Input,
    /// The schedulers to compare: llzl-plus, llzl, edzl, edf, deadline (SCHED_DEADLINE), fifo
    /// (SCHED_FIFO, rate-monotonic), fair (the kernel's default) or current (whatever is loaded)
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', default_value = "llzl-plus")]
    under: Vec<Under>,
    /// Where our policies are applied [default: kernel]
    #[arg(long)]
    engine: Option<Engine>,
    /// The laxity that counts as zero [default: the engine's own]
    #[arg(long, value_name = "T")]
    margin: Option<Span>,
    /// Which tags our scheduler accepts; a refused thread runs as an ordinary one
    #[arg(long, default_value = "all")]
    admit: Admit,
    /// How much of its WCET a table's job leaves unused, unless it has an `actual` time
    #[arg(long, value_name = "T", default_value_t = table::DEFAULT_HEADROOM)]
    headroom: Span,
    /// How long jobs are released for [default: the file's own, or else as in `sim`]
    #[arg(long, value_name = "T")]
    duration: Option<Span>,
    /// Chooses each job's jitter and work, where a table lets them vary
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// List every job
    #[arg(long)]
    jobs: bool,
    /// Record our scheduler's trace; with several policies, each name goes before FILE's extension
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
    /// Show what our scheduler printed
    #[arg(short, long)]
    verbose: bool,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let mut workload = self.input.load()?;
        workload.seed = self.seed;
        let runner = |file| Runner::new(file, self.duration, self.jobs);
        let rt_app = workload.rt_app.as_ref().map(runner).transpose()?;
        self.check(&workload, rt_app.as_ref())?;
        let mut outcomes = Outcomes { results: Vec::new() };
        let ran = self.under.iter().try_for_each(|&under| {
            self.run_under(under, &workload, rt_app.as_ref())
                .map(|outcome| outcomes.results.push(outcome))
        });
        // A failure under one scheduler does not lose the results of those before it.
        if !outcomes.results.is_empty() {
            outcomes.write(&mut std::io::stdout().lock(), self.json)?;
        }
        ran
    }

    /// Finds what would stop any of the runs before the first begins.
    fn check(&self, workload: &Workload, rt_app: Option<&Runner>) -> Result<()> {
        check_duration(self.duration)?;
        if self.trace.is_some() && self.policies() == 0 {
            bad_input!(
                "only our scheduler writes a trace; add a policy such as llzl-plus to --under"
            );
        }
        for &under in &self.under {
            self.input.check_trace(self.loading(under).trace)?;
            match rt_app {
                Some(runner) => runner.check(under)?,
                None => table::check(workload, under, &self.options(workload))?,
            }
        }
        self.under.iter().try_for_each(|&under| Stage::check(under, &self.loading(under)))
    }

    fn run_under(
        &self,
        under: Under,
        workload: &Workload,
        rt_app: Option<&Runner>,
    ) -> Result<Outcome> {
        eprintln!("running under {under}");
        let mut stage = Stage::enter(under, &self.loading(under))?;
        let notes = std::mem::take(&mut stage.notes);
        let outcome = match rt_app {
            Some(runner) => runner.run(under),
            None => {
                table::run_scenario(workload, under, &self.options(workload)).map(|r| r.outcome)
            }
        };
        // If the scheduler failed, its reason explains any other error.
        let printed = stage.leave()?;
        for line in printed.lines().filter(|line| self.verbose || is_warning(line)) {
            eprintln!("{}", printable(line));
        }
        let mut outcome = outcome?;
        outcome.notes.extend(notes);
        Ok(outcome)
    }

    fn options(&self, workload: &Workload) -> table::Options {
        let duration = self.duration.or(workload.duration);
        let duration = duration.unwrap_or_else(|| crate::sim::default_duration(&workload.tasks));
        table::Options { duration, headroom: self.headroom, job_log: self.jobs }
    }

    fn loading(&self, under: Under) -> Loading {
        let trace = self.trace.as_deref().map(|file| path_for(file, under, self.policies()));
        let Self { engine, margin, .. } = *self;
        Loading { program: None, engine, margin, admit: Some(self.admit), trace }
    }

    fn policies(&self) -> usize {
        self.under.iter().filter(|under| matches!(under, Under::Policy(_))).count()
    }
}

fn is_warning(line: &str) -> bool {
    line.to_lowercase().starts_with("warn")
}
