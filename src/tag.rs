//! What a thread declares about its jobs.

use serde::{Deserialize, Serialize};

use crate::bad_input;
use crate::error::BadInput;
use crate::time::Span;

/// A thread's id, as the kernel numbers it.
pub type Tid = i32;

/// The least WCET of a tag, as under SCHED_DEADLINE.
pub const MIN_WCET: Span = Span(1024);
/// The longest period of a tag. The BPF half's fixed-point bandwidth is exact up to it.
pub const MAX_PERIOD: Span = Span::secs(3600);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tag {
    /// The most CPU time that one job needs.
    #[serde(rename = "wcet_ns")]
    pub wcet: Span,
    /// Relative to the job's release.
    #[serde(rename = "deadline_ns")]
    pub deadline: Span,
    /// The least time between two releases.
    #[serde(rename = "period_ns")]
    pub period: Span,
}

impl Tag {
    /// A checked tag. The period defaults to the deadline.
    pub fn new(wcet: Span, deadline: Span, period: Option<Span>) -> Result<Self, BadInput> {
        let tag = Self { wcet, deadline, period: period.unwrap_or(deadline) };
        tag.check().map(|()| tag)
    }

    /// Holds the tag to `WCET <= deadline <= period`, and names the rule that it breaks.
    pub fn check(&self) -> Result<(), BadInput> {
        let Self { wcet, deadline, period } = *self;
        if wcet < MIN_WCET {
            bad_input!(
                "the WCET ({wcet}) is below the least, {MIN_WCET}; give the CPU time that one job needs"
            );
        }
        if wcet > deadline {
            bad_input!(
                "the WCET ({wcet}) is above the deadline ({deadline}), so no job could finish in time; lower the WCET or raise the deadline"
            );
        }
        if deadline > period {
            bad_input!(
                "the deadline ({deadline}) is above the period ({period}); lower the deadline or raise the period"
            );
        }
        if period > MAX_PERIOD {
            bad_input!("the period ({period}) is above the longest, {MAX_PERIOD}; lower it");
        }
        Ok(())
    }

    /// The share of one CPU that the thread may take.
    pub fn utilisation(&self) -> f64 {
        self.wcet.ratio(self.period)
    }
}

/// What a thread asks for beside its [`Tag`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, clap::Args)]
#[serde(default)]
pub struct Wishes {
    /// The longest that llzl-plus may choose to keep a job waiting; 0 starts it as EDF would
    #[arg(long, value_name = "T", value_parser = parse_allowance)]
    #[serde(rename = "allowance_ns", skip_serializing_if = "Option::is_none")]
    pub allowance: Option<Span>,
    /// Refuse the tag unless its deadlines can be guaranteed, and never take that away
    #[arg(long)]
    #[serde(skip_serializing_if = "is_default")]
    pub guarantee: bool,
    /// The thread never waits within a job, so it may have its whole allowance from the first
    #[arg(long)]
    #[serde(skip_serializing_if = "is_default")]
    pub trusted: bool,
    /// Past its WCET it outweighs other untagged work, as with SCHED_FLAG_RECLAIM.
    #[serde(skip_serializing_if = "is_default")]
    #[arg(skip)]
    pub reclaim: bool,
    /// Each overrun sends its process SIGXCPU, as with SCHED_FLAG_DL_OVERRUN.
    #[serde(skip_serializing_if = "is_default")]
    #[arg(skip)]
    pub overrun_signal: bool,
    /// Whenever the thread is SCHED_FIFO or SCHED_RR it is taken out of that class, until it loses its tag.
    #[serde(skip_serializing_if = "is_default")]
    #[arg(skip)]
    pub adopt: bool,
    /// Its `sched_yield` does not end its job. The agent works this out, from how it was tagged.
    #[serde(skip)]
    #[arg(skip)]
    pub gives_way: bool,
    /// The threads of `exec` that answer its calls, and that run as its job meanwhile.
    #[serde(skip_serializing_if = "is_default")]
    #[arg(skip)]
    pub(crate) helpers: [Tid; 2],
}

pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Reads a cap on the allowance. Zero needs no unit.
pub(crate) fn parse_allowance(text: &str) -> Result<Span, BadInput> {
    if text.trim() == "0" { Ok(Span::ZERO) } else { text.parse() }
}
