//! Response-time analysis, for every policy.
//!
//! It looks for a response time `R` for each task such that, if all jobs so far have kept to
//! theirs, the next one does too. Then no job can be the first to break its bound. The search
//! starts from no waiting at all and raises each `R` that fails, so the slack `D - R` that is
//! left shrinks the work that a task can bring into another's window. A task that can become
//! urgent has `R = D`, and relies on the zero-laxity rule.

use super::{Doubt, Finding, laxity_order, patience, rescues_urgent, turns, work};
use crate::admission::Platform;
use crate::admission::cluster::Cluster;
use crate::policy::Policy;
use crate::time::Span;
use crate::workload::Task;

/// A bound that fails in round `r` is raised by `r / ROUNDS` of the task's laxity more than it
/// needs, so that the search cannot creep.
const ROUNDS: i64 = 64;

struct Analysis<'a> {
    cluster: &'a Cluster<'a>,
    platform: &'a Platform,
    responses: Vec<Span>,
    urgent: Vec<bool>,
    /// How many CPUs can be withheld at once.
    withheld: usize,
}

pub fn analyse(cluster: &Cluster, platform: &Platform) -> Finding {
    let count = cluster.members.len();
    let responses = cluster.tasks().map(|task| task.wcet + platform.margin).collect();
    let mut analysis =
        Analysis { cluster, platform, responses, urgent: vec![false; count], withheld: 0 };
    for round in 0.. {
        let raised = analysis.raise_bounds(round);
        // Bounds only rise, so a doubt never goes away.
        (0..count).rev().try_for_each(|index| analysis.check_rescue(index))?;
        if !raised {
            break;
        }
    }
    Ok((0..count).filter(|&index| analysis.urgent[index]).collect())
}

impl Analysis<'_> {
    fn task(&self, index: usize) -> &Task {
        self.cluster.members[index].task
    }

    fn width(&self, index: usize) -> usize {
        self.cluster.members[index].cpus.len()
    }

    /// The other members that may use a CPU of member `index`.
    fn neighbours(&self, index: usize) -> impl Iterator<Item = usize> {
        let members = &self.cluster.members;
        let shares = move |other: usize| !(members[other].cpus & members[index].cpus).is_empty();
        (0..members.len()).filter(move |&other| other != index && shares(other))
    }

    /// Tries every bound once, and says whether any had to be raised.
    fn raise_bounds(&mut self, round: i64) -> bool {
        let bounds = || self.responses.iter().enumerate().map(|(i, &bound)| (self.task(i), bound));
        self.withheld = turns::cpus_at_once(|window| work::total(bounds(), window), self.platform);
        let mut raised = false;
        for (index, member) in self.cluster.members.iter().enumerate() {
            if self.urgent[index] {
                continue;
            }
            let (task, wait) = (member.task, self.longest_wait(index));
            let patience = patience(task, self.platform);
            let needed = task.wcet + self.platform.margin + wait;
            // A job that is rescued at the margin counts against the others from that moment.
            if wait > patience || (wait == patience && rescues_urgent(self.platform.policy)) {
                (self.urgent[index], self.responses[index], raised) = (true, task.deadline, true);
            } else if needed > self.responses[index] {
                let extra = Span(patience.0 / ROUNDS + 1) * round.min(ROUNDS);
                (self.responses[index], raised) = ((needed + extra).min(task.deadline), true);
            }
        }
        raised
    }

    /// The longest that a job of member `index` waits within its response time.
    fn longest_wait(&self, index: usize) -> Span {
        let (cpus, window) = (self.width(index), self.responses[index]);
        // The turns of all its CPUs, as so many more tasks as can be withheld at once.
        let withheld = self.withheld.min(cpus);
        let turns = turns::time_in(window, self.platform) * cpus as f64 / withheld.max(1) as f64;
        let turns = std::iter::repeat_n(Span(turns.ceil() as i64).min(window), withheld);
        let works = self.neighbours(index).map(|other| self.interference(other, index));
        let wait = longest_all_busy(works.chain(turns.clone()), cpus);
        if wait == Span::ZERO || !laxity_order::applies(self.cluster, self.platform) {
            return wait;
        }
        wait.min(longest_all_busy(self.ahead_and_blocking(index).chain(turns), cpus))
    }

    /// The interference with member `index` in laxity order: of the jobs that can go ahead of
    /// it, and of the worst blockers.
    fn ahead_and_blocking(&self, index: usize) -> impl Iterator<Item = Span> {
        let split = |other| {
            let (task, any) = (self.task(other), self.interference(other, index));
            let window = self.task(index).deadline + task.wcet;
            let ahead = any.min(work::due_in_window(task, self.responses[other], window));
            (ahead, (any - ahead).min(task.wcet))
        };
        let (ahead, mut blocking): (Vec<Span>, Vec<Span>) =
            self.neighbours(index).map(split).unzip();
        blocking.sort_unstable();
        let (cpus, window) = (self.width(index), self.responses[index]);
        let blockers = laxity_order::blockers(cpus, window, self.withheld, self.platform);
        ahead.into_iter().chain(blocking.into_iter().rev().take(blockers))
    }

    /// How long member `other` can run while a job of member `index` waits.
    fn interference(&self, other: usize, index: usize) -> Span {
        let (task, response) = (self.task(other), self.responses[other]);
        let (waiter, window) = (self.task(index), self.responses[index]);
        let window = work::overlap(task, response, waiter, window).unwrap_or(window);
        let any = work::in_window(task, response, window);
        let by_deadline = matches!(self.platform.policy, Policy::Edf | Policy::Edzl);
        if !by_deadline || !self.cluster.is_uniform {
            return any;
        }
        // Only jobs that are due first get ahead. An urgent one runs as if due a margin sooner.
        let lead = if self.urgent[other] { self.platform.margin } else { Span::ZERO };
        any.min(work::due_in_window(task, response, waiter.deadline + lead))
    }

    /// If member `index` can become urgent, checks that a CPU is then left for it.
    fn check_rescue(&self, index: usize) -> Result<(), Doubt> {
        if !self.urgent[index] {
            return Ok(());
        }
        let task = self.task(index);
        let can_meet = |&other: &usize| {
            let rival = self.task(other);
            work::overlap(task, task.deadline, rival, rival.deadline) != Some(Span::ZERO)
        };
        let rivals: Vec<usize> =
            self.neighbours(index).filter(|&other| self.urgent[other]).filter(can_meet).collect();
        let cpus = self.width(index);
        if rescues_urgent(self.platform.policy) && rivals.len() + self.withheld < cpus {
            return Ok(());
        }
        Err(Doubt { member: index, rivals, withheld: self.withheld.min(cpus) })
    }
}

/// The longest that `works`, each on one CPU at a time, can keep `cpus` CPUs all busy: the
/// greatest `x` with `Σ min(W, x) ≥ m·x`. The largest may fill a CPU each, and the rest share.
fn longest_all_busy(works: impl Iterator<Item = Span>, cpus: usize) -> Span {
    let mut works: Vec<Span> = works.filter(|&work| work > Span::ZERO).collect();
    if works.len() < cpus {
        return Span::ZERO;
    }
    works.sort_unstable();
    let mut rest: i128 = works.iter().map(|work| i128::from(work.0)).sum();
    let mut longest = i128::from(Span::LONGEST.0) + 1;
    for (sharing, largest) in (1..=cpus as i128).rev().zip(works.iter().rev()) {
        longest = longest.min((rest + sharing - 1) / sharing);
        rest -= i128::from(largest.0);
    }
    Span(longest as i64)
}
