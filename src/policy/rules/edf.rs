//! Earliest deadline first, with and without the zero-laxity rule.

use super::{Contest, Review, Rules, Ruling, View};
use crate::policy::{Claim, Reason, Standing};

/// The jobs with the earliest deadlines run.
pub struct Edf {
    /// EDZL: a job that has reached zero laxity goes before every job that has not.
    pub promotes: bool,
}

impl Rules for Edf {
    fn rank(&self, job: &Claim) -> i64 {
        job.deadline.0
    }

    fn contend(&self, job: &Claim, contest: &Contest) -> Ruling {
        let order = |job: &Claim| (job.standing, job.deadline);
        match contest.rival_with_most(order) {
            Some(victim) if order(job) < order(&victim) => {
                let urgent = job.standing == Standing::Urgent;
                let reason = if urgent { Reason::ZeroLaxity } else { Reason::Priority };
                Ruling::Preempt { victim: victim.id, reason }
            }
            _ => Ruling::Wait(None),
        }
    }

    fn review(&self, view: &View) -> Review {
        if !self.promotes {
            return Review::Wait(None);
        }
        match view.first_at_zero() {
            Some(job) => Review::Promote(job.id),
            None => Review::Wait(view.next_zero_time()),
        }
    }
}
