//! LLZL with a look-ahead for collisions (rule 4) and two rules for overload (5 and 6).

use super::llzl::victim;
use super::{Contest, Review, Rules, Ruling, View};
use crate::policy::{Claim, Reason, Standing};
use crate::time::Span;

pub struct LlzlPlus;

impl Rules for LlzlPlus {
    fn rank(&self, job: &Claim) -> i64 {
        if job.standing == Standing::Lost { job.deadline.0 } else { job.latest_start().0 }
    }

    fn contend(&self, job: &Claim, contest: &Contest) -> Ruling {
        if job.standing == Standing::Lost {
            return Ruling::Wait(None);
        }
        if let Some(lost) = lost_rival(contest) {
            return Ruling::Preempt { victim: lost.id, reason: Reason::VictimLost };
        }
        match victim(contest) {
            Some(victim) if contest.at_zero(job) => {
                Ruling::Preempt { victim: victim.id, reason: Reason::ZeroLaxity }
            }
            Some(victim) => look_ahead(job, &victim, contest),
            None if contest.at_zero(job) => overload(job, contest),
            None => Ruling::Wait(Some(contest.zero_time(job))),
        }
    }

    /// Rule 5: a job that can no longer finish in time ranks behind every job that still can.
    fn review(&self, view: &View) -> Review {
        let lost =
            |job: &&Claim| job.standing == Standing::Normal && job.laxity(view.now) < -view.margin;
        view.head().filter(lost).map_or(Review::Wait(None), |job| Review::Lose(job.id))
    }
}

/// The lost job with the latest deadline among the running.
fn lost_rival(contest: &Contest) -> Option<Claim> {
    contest.rivals().filter(|rival| rival.standing == Standing::Lost).max_by_key(Claim::tie_break)
}

/// The work of the other waiting jobs that must start before `job`'s deadline.
fn crowd(job: &Claim, view: &View) -> Span {
    view.work_before(job.deadline.0) - job.remaining
}

/// Rule 4: preempt early enough for the crowd to follow on the same CPU, but only once the victim
/// can afford to wait until `job`'s deadline.
fn look_ahead(job: &Claim, victim: &Claim, view: &View) -> Ruling {
    let zero = view.zero_time(job);
    let affordable = job.deadline - victim.laxity(view.now);
    let early = (zero - crowd(job, view)).max(affordable);
    if early <= view.now {
        Ruling::Preempt { victim: victim.id, reason: Reason::Crowd }
    } else {
        Ruling::Wait(Some(early.min(zero)))
    }
}

/// Rule 6: one of the jobs at zero must miss, so it is the one with the most work left.
fn overload(job: &Claim, contest: &Contest) -> Ruling {
    match contest.rival_with_most(|rival| rival.remaining) {
        Some(victim) if victim.remaining > job.remaining => {
            Ruling::Preempt { victim: victim.id, reason: Reason::Overload }
        }
        _ => Ruling::GiveWay,
    }
}
