//! The command line: one module for each subcommand.

mod admit;
mod check_config;
mod doctor;
mod exec;
mod experiment;
mod generate;
mod input;
mod learn;
mod list;
mod report;
mod restore;
mod run;
mod schedule;
mod sim;
mod tag;

use std::process::ExitCode;

use clap::{Parser, Subcommand};
pub use schedule::run_user_engine;

/// A real-time CPU scheduler on sched_ext: least laxity first, preempting only when a job can wait no longer.
///
/// With no subcommand, it is the system scheduler until SIGINT or SIGTERM.
#[derive(Debug, Parser)]
#[command(name = "scx_llzl", version, args_conflicts_with_subcommands = true)]
pub struct Cli {
    #[command(subcommand)]
    command: Option<Command>,

    #[command(flatten)]
    schedule: schedule::Args,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run a command, tagged if asked; its SCHED_DEADLINE requests become tags
    Exec(exec::Args),
    /// Make running threads real-time
    Tag(tag::Args),
    /// Make tagged threads ordinary again
    Untag(tag::Threads),
    /// Show the tagged threads, with their jobs, misses, overruns, allowances and guarantees
    List(list::Args),
    /// Watch a program under any scheduler, and suggest its tags; needs root but not sched_ext
    Learn(learn::Args),
    /// Run a workload with real threads, and compare schedulers on it
    Run(run::Args),
    /// Explain a trace's misses, audit its decisions, and draw it
    Report(report::Args),
    /// Simulate a workload, and compare policies on it; needs neither root nor sched_ext
    Sim(sim::Args),
    /// Say whether a workload is guaranteed (exit 0), unproven (3) or infeasible (4)
    Admit(admit::Args),
    /// Compare the policies on generated task sets, as the LLZL paper does
    Experiment(experiment::Args),
    /// Check the kernel, the privileges and the settings that hurt deadlines
    Doctor(doctor::Args),
    /// Check a file for --config, and show which threads its rules match
    CheckConfig(check_config::Args),
    /// Give adopted threads their classes back, after the scheduler and its guardian were killed
    Restore,
    /// Write the man pages and shell completions
    #[command(hide = true)]
    Generate(generate::Args),
}

impl Cli {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let done = |()| ExitCode::SUCCESS;
        let Some(command) = self.command else { return self.schedule.run(None).map(done) };
        match command {
            Command::Exec(args) => args.run(),
            Command::Tag(args) => args.run().map(done),
            Command::Untag(threads) => threads.untag().map(done),
            Command::List(args) => args.run().map(done),
            Command::Learn(args) => args.run(),
            Command::Run(args) => args.run().map(done),
            Command::Report(args) => args.run().map(done),
            Command::Sim(args) => args.run().map(done),
            Command::Admit(args) => args.run(),
            Command::Experiment(args) => args.run().map(done),
            Command::Doctor(args) => args.run(),
            Command::CheckConfig(args) => args.run().map(done),
            Command::Restore => restore::run(),
            Command::Generate(args) => args.run().map(done),
        }
    }
}
