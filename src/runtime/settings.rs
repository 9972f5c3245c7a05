//! The scheduler's options.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::domains::Grouping;
use super::preflight::Machine;
use crate::admission::{Admit, DEFAULT_MARGIN, DEFAULT_UNTAGGED_SHARE};
use crate::cpus::CpuSet;
use crate::error::BadInput;
use crate::policy::Policy;
use crate::time::Span;

// For a machine that has not been measured. They suit the lab with four CPUs.
const PREEMPT_RT_MARGIN: Span = Span::micros(800);
const USER_ENGINE_MARGIN: Span = Span::micros(1000);
const MAX_MARGIN: Span = Span::secs(1);
const MIN_FLIGHT_WINDOW: Span = Span::millis(10);

/// Where the policy's decisions are made.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Engine {
    /// In BPF, with no round trip to user space
    #[default]
    Kernel,
    /// In Rust, on scx_rustland_core
    User,
}

impl Engine {
    pub fn name(self) -> &'static str {
        match self {
            Self::Kernel => "kernel",
            Self::User => "user",
        }
    }
}

#[derive(Debug, Clone, clap::Parser)]
#[command(next_help_heading = "Scheduler options")]
pub(crate) struct Settings {
    /// Which job runs where (llf needs --engine user)
    #[arg(long, value_enum, default_value_t)]
    pub policy: Policy,

    /// Where the policy's decisions are made
    #[arg(long, value_enum, default_value_t)]
    pub engine: Engine,

    /// The laxity that counts as zero, to cover timer and switch latency [default: by measuring this
    /// machine]
    #[arg(long, value_name = "T", value_parser = margin)]
    pub margin: Option<Span>,

    /// Which tags to accept
    #[arg(long, value_enum, default_value = "feasible")]
    pub admit: Admit,

    /// Tag threads by the rules in FILE (TOML); SIGHUP reads it again
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// Record what happens to each job, for `scx_llzl report`
    #[arg(long, value_name = "FILE")]
    pub trace: Option<PathBuf>,

    /// Fire the USDT probes, for perf and bpftrace
    #[arg(long)]
    pub probes: bool,

    /// The share of each CPU that untagged work keeps under any real-time load, from 1 to 50
    #[arg(long, value_name = "PERCENT", default_value_t = DEFAULT_UNTAGGED_SHARE * 100.0,
          value_parser = |text: &str| number(text, 1.0, 50.0))]
    pub untagged_share: f64,

    /// The groups of CPUs that share a ready queue: `llc` for each last-level cache, `all`, or lists
    /// such as 0-7:8-15
    #[arg(long, value_name = "GROUPS", default_value = "llc")]
    pub domains: Grouping,

    /// Keep jobs on these CPUs, such as 2-3 [default: all]
    #[arg(long, value_name = "LIST")]
    pub rt_cpus: Option<CpuSet>,

    /// Let members of this group tag their own threads
    #[arg(long, value_name = "NAME")]
    pub group: Option<String>,

    /// The most that the group's members may tag between them, in percent of one CPU
    #[arg(long, value_name = "PERCENT", default_value_t = 50.0, requires = "group",
          value_parser = |text: &str| number(text, 0.1, 51_200.0))]
    pub group_cap: f64,

    /// The length of the kernel's dump after an ejection, in bytes; 0 for its default
    #[arg(long, value_name = "N", default_value_t = 0,
          value_parser = clap::value_parser!(u32).range(..=1 << 24))]
    pub exit_dump_len: u32,

    /// Log each tag, and libbpf's messages
    #[arg(short, long)]
    pub verbose: bool,

    /// The longest that llzl-plus may choose to keep any job waiting; 0 starts jobs as EDF would
    #[arg(long, value_name = "T", value_parser = crate::tag::parse_allowance)]
    pub allowance: Option<Span>,

    /// Keep the last few seconds of a trace in memory, and write them to FILE at the first miss
    #[arg(long, value_name = "FILE")]
    pub flight_recorder: Option<PathBuf>,

    /// How long before a miss the flight recorder goes back, at least
    #[arg(long, value_name = "T", default_value = "5s", requires = "flight_recorder",
          value_parser = flight_window)]
    pub flight_window: Span,
}

impl Settings {
    /// Unless one was given or has been measured, a guess.
    pub fn margin(&self) -> Span {
        self.margin.unwrap_or_else(|| match self.engine {
            Engine::User => USER_ENGINE_MARGIN,
            Engine::Kernel if Machine::this().is_preempt_rt() => PREEMPT_RT_MARGIN,
            Engine::Kernel => DEFAULT_MARGIN,
        })
    }

    /// Whether BPF must send an event for all that happens.
    pub fn observed(&self) -> bool {
        self.trace.is_some() || self.flight_recorder.is_some() || self.probes
    }
}

fn margin(text: &str) -> Result<Span, BadInput> {
    let margin: Span = text.parse()?;
    let too_long = || BadInput(format!("a margin may be {MAX_MARGIN} at most"));
    (margin <= MAX_MARGIN).then_some(margin).ok_or_else(too_long)
}

fn flight_window(text: &str) -> Result<Span, BadInput> {
    let too_short = || BadInput(format!("a window must be {MIN_FLIGHT_WINDOW} at least"));
    Some(text.parse()?).filter(|&window| window >= MIN_FLIGHT_WINDOW).ok_or_else(too_short)
}

/// Reads a number from `low` to `high`, with or without a percent sign.
pub fn number(text: &str, low: f64, high: f64) -> Result<f64, String> {
    let number = text.trim_end_matches('%').parse().ok();
    number
        .filter(|number| (low..=high).contains(number))
        .ok_or(format!("give a number from {low} to {high}"))
}
