//! `llzl-plus` as traces of version 1 record it, which only the audit needs: LLZL with no allowances,
//! a look-ahead for collisions (rule 4) and three rules for overload (5, 6 and 7).

use super::llzl::victim;
use super::{Contest, Review, Rules, Ruling, View};
use crate::policy::{Claim, Reason, Standing};
use crate::time::{Instant, Span};

/// How far into the queue rule 7 looks. Stopping short can only make it miss an overload.
const DEMAND_DEPTH: usize = 16;

pub struct FirstEdition;

impl Rules for FirstEdition {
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
        if let Some(ruling) = shed(job, contest) {
            return ruling;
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

/// How many running jobs could wait until `time` and still finish.
fn patient(time: Instant, contest: &Contest) -> usize {
    contest.rivals().filter(|rival| rival.latest_start() >= time).count()
}

/// The work of the other waiting jobs that must start before `job`'s deadline. A job with no
/// WCET left has none, or two of them could preempt each other for ever.
fn crowd(job: &Claim, view: &View) -> Span {
    if job.remaining <= Span::ZERO {
        return Span::ZERO;
    }
    view.work_before(job.deadline.0) - job.remaining
}

/// Rule 4: preempt early enough for the crowd to follow, on one CPU or on two if there are two to
/// be had, but only once the victim can afford to wait until `job`'s deadline.
fn look_ahead(job: &Claim, victim: &Claim, contest: &Contest) -> Ruling {
    let zero = contest.zero_time(job);
    let lanes = patient(job.deadline, contest).clamp(1, 2) as i64;
    let harmless = job.deadline - victim.laxity(contest.now);
    let early = (zero - crowd(job, contest) / lanes).max(harmless);
    if early <= contest.now {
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

/// The part of `job`'s work that must be done before `time`.
fn owed(job: &Claim, time: Instant) -> Span {
    (time - job.latest_start()).min(job.remaining).max(Span::ZERO)
}

/// Rule 7: if more work is owed by `job`'s deadline than the CPUs can do, some job must miss, and
/// giving one up now saves several that would reach zero laxity together later.
///
/// It is the one that owes most, with a bias to long deadlines: a thread with a short period would
/// miss several more while its lost job waited.
fn shed(job: &Claim, contest: &Contest) -> Option<Ruling> {
    let time = job.deadline;
    if patient(time, contest) > 0 || contest.rivals().count() < contest.cpu_count() {
        return None;
    }
    let window = time - contest.now + contest.margin;
    let capacity = Span(window.0.checked_mul(contest.cpu_count() as i64)?);
    let spare = capacity - contest.rivals().map(|rival| owed(&rival, time)).sum();
    if contest.work_before(time.0) <= spare {
        return None;
    }
    let due = |job: &&Claim| job.standing == Standing::Normal && job.latest_start() < time;
    let waiting = || contest.waiting().take(DEMAND_DEPTH).take_while(due).copied();
    if waiting().map(|job| owed(&job, time)).sum::<Span>() <= spare {
        return None;
    }
    let burden =
        |job: &Claim| (owed(job, time) + (job.deadline - job.release) / 4, job.tie_break());
    let given_up = contest.rivals().chain(waiting()).max_by_key(burden)?.id;
    Some(if contest.rivals().any(|rival| rival.id == given_up) {
        Ruling::Preempt { victim: given_up, reason: Reason::Overload }
    } else {
        Ruling::Lose(given_up)
    })
}
