//! LLZL with allowances and lanes. docs/policies.md numbers the rules, and
//! src/bpf/core/llzl_plus.h is their twin.
//!
//! The machine promotes jobs, asks about the entitled ones first, and hands out free CPUs.

use super::{Contest, Rules, Ruling, View};
use crate::policy::{Claim, Reason, Stage};
use crate::sys::bpf::intf;
use crate::time::{Instant, Span};

const DEMAND_DEPTH: usize = intf::tuning_DEMAND_DEPTH as usize;

pub struct LlzlPlus;

impl Rules for LlzlPlus {
    fn keeps_allowances(&self) -> bool {
        true
    }

    fn rank(&self, job: &Claim) -> i64 {
        job.latest_start().0
    }

    fn contend(&self, job: &Claim, contest: &Contest) -> Ruling {
        if contest.machine.is_entitled(job.id) {
            return claim_cpu(job, contest);
        }
        if stage(job, contest) != Stage::Patient {
            return shed(job, contest).unwrap_or_else(|| displace(job, contest));
        }
        let ruling = (!cpu_will_come(job, contest)).then(|| displace(job, contest));
        ruling.filter(|ruling| *ruling != Ruling::GiveWay).unwrap_or(Ruling::Wait(None))
    }
}

/// Whether a rival will, by its WCET, be done before the waiting `job` has spent its allowance.
#[inline]
fn cpu_will_come(job: &Claim, contest: &Contest) -> bool {
    let reserve = contest.machine.slots[job.id].terms.reserve.max(contest.margin);
    let patience = job.laxity(contest.now) - reserve;
    contest.rivals().any(|rival| rival.remaining <= patience)
}

#[inline]
fn stage(job: &Claim, view: &View) -> Stage {
    view.machine.slots[job.id].progress.stage
}

#[inline]
fn is_behind(job: &Claim, view: &View) -> bool {
    matches!(stage(job, view), Stage::Late | Stage::Lost)
}

/// The deadline by which a job ranks.
#[inline]
fn due(job: &Claim, view: &View) -> Instant {
    let slot = &view.machine.slots[job.id];
    slot.progress.due(job, &slot.terms)
}

/// Whether a running job can give up its CPU without missing for that. An urgent one never does, even
/// if its account has been corrected since, for it would take the CPU back at once.
#[inline]
fn can_wait(job: &Claim, view: &View) -> bool {
    is_behind(job, view) || (stage(job, view) != Stage::Urgent && !view.at_zero(job))
}

/// The rival that is due last and is not entitled, if possible one that can wait.
#[inline]
fn victim(contest: &Contest) -> Option<Claim> {
    let rivals = contest.rivals().filter(|rival| !contest.machine.is_entitled(rival.id));
    rivals.max_by_key(|rival| (can_wait(rival, contest), due(rival, contest), rival.tie_break()))
}

fn preempt(victim: &Claim, reason: Reason) -> Ruling {
    Ruling::Preempt { victim: victim.id, reason }
}

/// Rule 6: an entitled job always gets a CPU. If those that it may use all run entitled jobs, it takes
/// its lane's home. While a CPU is withheld there may be too few, and the earliest deadlines have them.
fn claim_cpu(job: &Claim, contest: &Contest) -> Ruling {
    let machine = contest.machine;
    let booking = |job: &Claim| machine.slots[job.id].terms.booking;
    let deadline = |job: &Claim| booking(job).map(|booking| booking.deadline);
    let home = booking(job).map(|booking| booking.lane);
    let victim = victim(contest).or_else(|| match machine.withheld().is_empty() {
        true => contest.rivals().find(|rival| machine.cpu_of(rival.id) == home),
        false => contest.rival_with_most(deadline).filter(|last| deadline(last) > deadline(job)),
    });
    victim.map_or(Ruling::GiveWay, |victim| preempt(&victim, Reason::Priority))
}

/// Rules 3 and 4: at zero laxity a job preempts any that can wait, and once its allowance is spent,
/// one that is due later.
fn displace(job: &Claim, contest: &Contest) -> Ruling {
    let is_urgent = stage(job, contest) == Stage::Urgent;
    let is_later = |rival: &Claim| due(rival, contest) > due(job, contest);
    match victim(contest).filter(|victim| can_wait(victim, contest)) {
        Some(victim) if is_urgent => preempt(&victim, Reason::ZeroLaxity),
        Some(victim) if is_later(&victim) => {
            let is_lost = stage(&victim, contest) == Stage::Lost;
            preempt(&victim, if is_lost { Reason::VictimLost } else { Reason::Priority })
        }
        // A job further back may be able to go ahead in its own lane.
        _ if contest.rivals().any(|it| contest.machine.is_entitled(it.id) && is_later(&it)) => {
            Ruling::GiveWay
        }
        _ => Ruling::Wait(None),
    }
}

/// Rule 7: if more work is owed by `job`'s deadline than its CPUs can do, some job must miss, and
/// giving one up now saves several that would reach zero laxity together later.
///
/// It is the one that owes most, with a bias to long periods: a thread with a short one would miss
/// several more deadlines while its job waited. A job with a lane is never given up.
fn shed(job: &Claim, contest: &Contest) -> Option<Ruling> {
    let slots = &contest.machine.slots;
    let has_lane = |job: &Claim| slots[job.id].terms.booking.is_some();
    if has_lane(job) || is_behind(job, contest) {
        return None;
    }
    let window = job.deadline - contest.now + contest.margin;
    let owed = |other: &Claim| match stage(other, contest) {
        Stage::Lost => Span::ZERO,
        _ => (job.deadline - other.latest_start()).min(other.remaining).min(window).max(Span::ZERO),
    };
    let usable = contest.machine.usable;
    let is_confined = |other: &Claim| (slots[other.id].cpus & usable).is_subset(contest.cpus);
    let waiting = || contest.waiting().take(DEMAND_DEPTH).copied();
    let debtors = || contest.rivals().chain(waiting()).filter(is_confined);
    let capacity = window.0.checked_mul(contest.cpus.len() as i64)?;
    if debtors().map(|other| owed(&other)).sum::<Span>().0 <= capacity {
        return None;
    }
    let burden = |other: &Claim| (owed(other) + slots[other.id].terms.grace / 4, other.tie_break());
    let candidates = debtors().filter(|other| owed(other) > Span::ZERO && !has_lane(other));
    let given_up = candidates.max_by_key(burden)?;
    Some(match contest.machine.cpu_of(given_up.id) {
        Some(_) => preempt(&given_up, Reason::Overload),
        None => Ruling::Lose(given_up.id),
    })
}
