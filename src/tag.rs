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
