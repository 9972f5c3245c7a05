//! LLZL, by Cho and Kim (2009).
//!
//! 1. A released job takes a free CPU or waits. It preempts nobody.
//! 2. A CPU that becomes free takes the waiting job with the least laxity.
//! 3. A waiting job that reaches zero laxity preempts the running job with the most, if that has any.
//!
//! The machine applies the first two, given a queue in order of latest start.

use super::{Contest, Rules, Ruling};
use crate::policy::{Claim, Reason};

pub struct Llzl;

/// The running job with the most laxity, unless that too is at zero.
#[inline]
fn victim(contest: &Contest) -> Option<Claim> {
    contest.rival_with_most(Claim::latest_start).filter(|rival| !contest.at_zero(rival))
}

impl Rules for Llzl {
    fn rank(&self, job: &Claim) -> i64 {
        job.latest_start().0
    }

    fn contend(&self, job: &Claim, contest: &Contest) -> Ruling {
        match victim(contest) {
            Some(victim) if contest.at_zero(job) => {
                Ruling::Preempt { victim: victim.id, reason: Reason::ZeroLaxity }
            }
            Some(_) => Ruling::Wait(Some(contest.zero_time(job))),
            None => Ruling::Wait(None),
        }
    }
}
