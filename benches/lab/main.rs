//! The benchmarks on a real kernel. `tools/bench` runs this; docs/benchmarks.md has the method.
//!
//! `measure` runs on the machine under test, and prints one line of JSON for each result as it
//! comes. `summarise` turns those lines into tables and plots, anywhere.

mod bench;
mod cgroup;
mod contender;
#[allow(clippy::unwrap_used)]
#[path = "../../tests/vm/harness/kernel_log.rs"]
mod kernel_log;
mod lifelike;
mod ordinary;
mod partition;
mod program;
mod row;
mod soak;
mod spinners;
mod suite;
mod suites;
mod summary;
mod sysctl;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[derive(Debug, Parser)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    /// What `cargo bench` passes
    #[arg(long, hide = true, global = true)]
    bench: bool,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run suites on this machine, as root and with no scheduler loaded
    Measure(bench::Settings),
    /// Make the tables and plots of a folder of results
    Summarise(summary::Args),
}

fn main() -> ExitCode {
    program::play_if_asked();
    let result = match Cli::parse().command {
        Some(Command::Measure(settings)) => bench::measure(&settings, suites::run),
        Some(Command::Summarise(args)) => args.run(),
        None => {
            eprintln!("these benchmarks need a kernel with sched_ext; run tools/bench");
            Ok(())
        }
    };
    scx_llzl::error::exit_code(result.map(|()| ExitCode::SUCCESS))
}
