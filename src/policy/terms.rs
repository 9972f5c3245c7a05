//! How much of its laxity a job may spend, and what its lane owes it. See docs/policies.md.
//!
//! ```text
//!          allowance spent        zero laxity         too late
//! Patient -----------------> Eager -----------> Urgent --------> Late
//!    |                         |                  |               |
//!    +-------------------------+---- given up ----+---------------+--> Lost
//! ```
//!
//! Apart from its stage, a job with a [`Booking`] *enters its lane* when it has waited for as long as
//! admission allowed. The job in a lane with the earliest deadline there is *entitled* to a CPU.

use serde::Serialize;

use super::job::{Claim, Standing};
use crate::time::{Instant, Span};

/// Both limits on a job's waiting are given as the laxity that it has left when it reaches them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct Terms {
    /// At this laxity its allowance is spent. Less than the margin counts as the margin.
    #[serde(rename = "reserve_ns")]
    pub reserve: Span,
    /// How much later it ranks if it is given up.
    #[serde(rename = "grace_ns")]
    pub grace: Span,
    pub booking: Option<Booking>,
}

/// A job's claim on a lane.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Booking {
    /// A lane has the number of its home CPU.
    pub lane: usize,
    /// What orders the lane.
    #[serde(rename = "deadline_ns")]
    pub deadline: Instant,
    /// At this laxity the job enters the lane.
    #[serde(rename = "reserve_ns")]
    pub reserve: Span,
}

/// Traces and the BPF half number these in this order.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, strum::FromRepr)]
#[serde(rename_all = "kebab-case")]
pub enum Stage {
    #[default]
    Patient,
    Eager,
    Urgent,
    Late,
    Lost,
}

impl Stage {
    /// The first thing that orders the queue.
    pub(super) fn tier(self) -> u8 {
        match self {
            Self::Urgent => 0,
            Self::Eager | Self::Late | Self::Lost => 1,
            Self::Patient => 2,
        }
    }
}

/// How far a job has come through its terms.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct Progress {
    pub stage: Stage,
    pub in_lane: bool,
}

impl Progress {
    /// The laxity at which a waiting job next moves on, if there is one.
    pub(super) fn threshold(self, terms: &Terms, margin: Span) -> Option<Span> {
        let stage = match self.stage {
            Stage::Patient => Some(terms.reserve.max(margin)),
            Stage::Eager => Some(margin),
            Stage::Urgent => Some(-margin - Span(1)),
            Stage::Late | Stage::Lost => None,
        };
        stage.max(terms.booking.filter(|_| !self.in_lane).map(|booking| booking.reserve))
    }

    /// Where a job has come to when its laxity has fallen to `laxity`.
    pub(super) fn at(self, laxity: Span, terms: &Terms, margin: Span) -> Self {
        let stage = match self.stage {
            Stage::Patient | Stage::Eager | Stage::Urgent if laxity < -margin => Stage::Late,
            Stage::Patient | Stage::Eager if laxity <= margin => Stage::Urgent,
            Stage::Patient if laxity <= terms.reserve => Stage::Eager,
            stage => stage,
        };
        let enters = terms.booking.is_some_and(|booking| laxity <= booking.reserve);
        Self { stage, in_lane: self.in_lane || enters }
    }

    /// A patient job ranks by when its allowance ends, and any other by its deadline.
    pub(super) fn rank(self, job: &Claim, terms: &Terms, margin: Span) -> i64 {
        match self.stage {
            Stage::Patient => (job.latest_start() - terms.reserve.max(margin)).0,
            _ => self.due(job, terms).0,
        }
    }

    /// The job's deadline, or a later one if it has been given up.
    #[inline]
    pub(super) fn due(self, job: &Claim, terms: &Terms) -> Instant {
        if self.stage == Stage::Lost { job.deadline + terms.grace } else { job.deadline }
    }

    pub(super) fn standing(self) -> Standing {
        match self.stage {
            Stage::Urgent => Standing::Urgent,
            Stage::Eager | Stage::Patient | Stage::Late => Standing::Normal,
            Stage::Lost => Standing::Lost,
        }
    }
}
