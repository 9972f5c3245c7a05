//! The bare command: be the system's scheduler.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;
use libbpf_rs::PrintLevel;
use log::{Level, LevelFilter};

use crate::agent;
use crate::bad_input;
use crate::policy::Policy;
use crate::runtime::settings::number;
use crate::runtime::user::UserEngine;
use crate::runtime::{Engine, Settings, adoption, control, stats};

/// Linking scx_rustland_core replaces the allocator with a large locked heap, so the user engine is
/// a program of its own.
const USER_ENGINE_PROGRAM: &str = "scx_llzl_user";

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    settings: Settings,

    /// Print statistics every SECS while scheduling
    #[arg(long, value_name = "SECS", value_parser = interval)]
    stats: Option<Duration>,

    /// Only print the statistics of the scheduler that is running, every SECS
    #[arg(long, value_name = "SECS", value_parser = interval)]
    monitor: Option<Duration>,

    /// Describe the statistics
    #[arg(long)]
    help_stats: bool,

    /// Be the guardian of the threads that the scheduler with this process id adopts
    #[arg(long, hide = true, value_name = "PID")]
    guard: Option<u32>,
}

fn interval(text: &str) -> Result<Duration, String> {
    number(text, 0.001, 86_400.0).map(Duration::from_secs_f64)
}

impl Args {
    /// `user_engine` is given by a program that links scx_rustland_core, and is then always used.
    pub fn run(mut self, user_engine: Option<&UserEngine>) -> Result<()> {
        start_log(self.settings.verbose);
        if let Some(agent) = self.guard {
            adoption::guard(agent);
            return Ok(());
        }
        if self.help_stats {
            return stats::describe();
        }
        if let Some(interval) = self.monitor {
            control::status()?;
            return stats::monitor(interval);
        }
        if user_engine.is_some() {
            self.settings.engine = Engine::User;
        } else if self.settings.engine == Engine::User {
            return become_user_engine();
        } else if self.settings.policy == Policy::Llf {
            bad_input!(
                "the kernel engine has no llf; add --engine user, or try it in `scx_llzl sim`"
            );
        }
        let print_stats = || {
            drop(self.stats.map(|interval| std::thread::spawn(move || stats::monitor(interval))))
        };
        agent::run(self.settings, user_engine, print_stats)
    }
}

/// The `main` of a program that links scx_rustland_core. It takes the bare command's options.
pub fn run_user_engine(engine: UserEngine) -> ExitCode {
    /// The scx_llzl scheduler, with its decisions made in Rust
    #[derive(Parser)]
    #[command(version)]
    struct Cli {
        #[command(flatten)]
        args: Args,
    }
    crate::error::exit_code(Cli::parse().args.run(Some(&engine)).map(|()| ExitCode::SUCCESS))
}

fn become_user_engine() -> Result<()> {
    let program = std::env::current_exe()?.with_file_name(USER_ENGINE_PROGRAM);
    let error = Command::new(&program).args(std::env::args_os().skip(1)).exec();
    Err(error).with_context(|| {
        format!("the user engine needs {}; install it beside scx_llzl", program.display())
    })
}

/// On older kernels libbpf and scx_utils warn at length of features that we do not use.
pub(super) fn start_log(verbose: bool) {
    let [ours, others] = if verbose {
        [LevelFilter::Debug, LevelFilter::Info]
    } else {
        [LevelFilter::Info, LevelFilter::Error]
    };
    env_logger::Builder::new()
        .filter_level(others)
        .filter_module("scx_llzl::", ours)
        .format(|out, record| {
            let prefix = if record.level() <= Level::Warn { "warning: " } else { "" };
            writeln!(out, "{prefix}{}", record.args())
        })
        .init();
    libbpf_rs::set_print(verbose.then_some((PrintLevel::Debug, |level, message: String| {
        if level != PrintLevel::Debug || message.contains("PROG LOAD LOG") {
            eprint!("{message}")
        }
    })));
}
