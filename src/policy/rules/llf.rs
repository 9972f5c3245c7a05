//! Least laxity first.

use super::llzl::Llzl;
use super::{Contest, Rules, Ruling};
use crate::policy::{Claim, Reason};
use crate::time::{Instant, Span};

/// The jobs with the least laxity run. Two with the same laxity would trade places without end, so
/// between events the choice is made again only at multiples of `quantum`, and at zero laxity.
pub struct Llf {
    pub quantum: Span,
}

impl Llf {
    fn boundary_after(&self, instant: Instant) -> Instant {
        Instant((instant.0.div_euclid(self.quantum.0) + 1) * self.quantum.0)
    }
}

impl Rules for Llf {
    fn rank(&self, job: &Claim) -> i64 {
        Llzl.rank(job)
    }

    fn contend(&self, job: &Claim, contest: &Contest) -> Ruling {
        let Some(victim) = contest.rival_with_most(Claim::latest_start) else {
            return Ruling::Wait(None);
        };
        let lead = job.latest_start() - victim.latest_start();
        if lead < Span::ZERO {
            return Ruling::Preempt { victim: victim.id, reason: Reason::Priority };
        }
        let overtaken = self.boundary_after(contest.now + lead);
        let zero = if contest.at_zero(&victim) { Instant::NEVER } else { contest.zero_time(job) };
        Ruling::Wait(Some(overtaken.min(zero)))
    }
}
