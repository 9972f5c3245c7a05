//! From what admission grants a thread, and how the thread behaves, to its job's [`Terms`].
//! src/bpf/core/allowance.h is the twin of this.

use super::{Booking, Terms};
use crate::sys::bpf::intf;
use crate::time::{Instant, Span};

/// Part of each job's work, and the lane that answers for it. Times count from the job's release.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Leg {
    /// The lane's home CPU.
    pub lane: usize,
    /// The leg ends when the job has run for this long.
    pub budget: Span,
    pub deadline: Span,
    /// How long the job may wait in all before it enters the lane.
    pub allowance: Span,
}

/// What admission gives a thread.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grant {
    /// The most allowance that the thread can earn.
    pub limit: Span,
    /// The lanes answer for one job in each such time. With no lane, it is how much later a job is due
    /// once it has been given up.
    pub period: Span,
    /// None without a guarantee, and two if the thread is split between lanes.
    pub legs: [Option<Leg>; 2],
}

impl Grant {
    pub fn is_guaranteed(&self) -> bool {
        self.legs[0].is_some()
    }

    /// The leg of a job that has run for `spent`.
    #[inline]
    pub(crate) fn leg(&self, spent: Span) -> Option<&Leg> {
        self.legs.iter().flatten().find(|leg| spent < leg.budget)
    }
}

/// What a thread's jobs have shown of it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Conduct {
    /// Jobs seen, up to [`FULL_TRUST`].
    pub trust: u32,
    /// The most time that a recent job needed for what its tag does not say.
    pub need: Span,
}

const FULL_TRUST: u32 = intf::tuning_FULL_TRUST;

impl Conduct {
    /// A job has ended, and needed `need`.
    #[inline]
    pub fn learn(&mut self, need: Span) {
        self.trust = (self.trust + 1).min(FULL_TRUST);
        self.need = need.max(self.need - Span(self.need.0 >> intf::tuning_NEED_DECAY_SHIFT));
    }

    /// The part of `laxity`, which is over and above the margin, that the next job may spend.
    #[inline]
    pub fn allowance(&self, laxity: Span) -> Span {
        let spare = (laxity - self.need * i64::from(intf::tuning_NEED_FACTOR)).max(Span::ZERO);
        let doubt = spare.0 >> (self.trust * intf::tuning_TRUST_SHIFT);
        if self.trust < FULL_TRUST { spare - Span(doubt) } else { spare }
    }
}

/// Where a job stands in time.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Position {
    pub release: Instant,
    /// The release that its lanes go by, which is later if it came early or has blocked.
    pub booked: Instant,
    pub latest_start: Instant,
    /// How long it has run.
    pub spent: Span,
}

impl Position {
    #[inline]
    pub fn terms(&self, allowance: Span, grant: &Grant) -> Terms {
        let reserve =
            |from: Instant, allowance| self.latest_start - (from + allowance + self.spent);
        let booking = grant.leg(self.spent).map(|leg| Booking {
            lane: leg.lane,
            deadline: self.booked + leg.deadline,
            reserve: reserve(self.booked, leg.allowance),
        });
        Terms { reserve: reserve(self.release, allowance), grace: grant.period, booking }
    }
}
