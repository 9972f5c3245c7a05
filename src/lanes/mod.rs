//! Lanes: the proof behind `llzl-plus`. docs/admission.md has the argument.
//!
//! Threads are packed into one lane for each CPU, each a set that EDF could run on one CPU. A thread
//! in a lane is guaranteed, and gets as much allowance as the lane can prove.

mod cluster;
mod demand;
mod lane;
mod one_off;
mod pack;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use self::cluster::Cluster;
use self::demand::Demand;
use self::lane::Piece;
pub(crate) use self::lane::largest;
use self::pack::Packing;
use crate::cpus::{CpuSet, MAX_CPUS};
use crate::policy::allowance::{Grant, Leg};
use crate::time::{Instant, Span};
use crate::workload::Task;

/// A job that is given up is due this many of its periods later, and the longest period at most. More
/// would save more of the other jobs in a lasting overload, and make these later.
const PERIODS_OF_GRACE: i64 = 3;

/// A job is taken to cost its lane the margin divided by this, since a timer and a switch each way
/// usually take far less than the worst that the margin covers.
const JOBS_IN_A_MARGIN: i64 = 3;
/// What the tick and kernel threads are taken to need of each CPU.
const KERNEL_SHARE: f64 = 0.01;

/// Names a thread.
pub(crate) type Key = usize;

/// What a real machine takes from each lane.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Costs {
    /// How late a job may get the CPU to which it is entitled.
    pub margin: Span,
    pub job: Span,
    pub kernel_share: f64,
    pub untagged_share: f64,
}

impl Costs {
    /// A machine with no margin is the textbook's, on which the kernel costs nothing.
    pub fn new(margin: Span, untagged_share: f64) -> Self {
        let kernel_share = if margin > Span::ZERO { KERNEL_SHARE } else { 0.0 };
        Self { margin, job: margin / JOBS_IN_A_MARGIN, kernel_share, untagged_share }
    }
}

/// What a thread asks of the lanes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Need {
    pub wcet: Span,
    pub deadline: Span,
    pub period: Span,
    pub cpus: CpuSet,
    /// It must have a lane, whoever else goes without.
    pub insists: bool,
}

impl Need {
    /// A deadline beyond the period is held to the period.
    pub fn of(task: &Task, cpus: CpuSet, insists: bool) -> Self {
        let period = task.period.filter(|&period| period > Span::ZERO).unwrap_or(Span::LONGEST);
        let cpus = task.cpus.unwrap_or(cpus) & cpus;
        Self { wcet: task.wcet, deadline: task.deadline.min(period), period, cpus, insists }
    }

    fn piece(&self, owner: Key) -> Piece {
        let (budget, window) = ((Span::ZERO, self.wcet), (Span::ZERO, self.deadline));
        Piece { owner, budget, window, period: self.period, allowance: Span::ZERO }
    }

    fn demand(&self, costs: &Costs) -> Demand {
        self.piece(0).demand(costs)
    }

    /// Whether a job has the laxity for the margin and its own cost.
    pub fn fits_alone(&self, costs: &Costs) -> bool {
        let Demand { work, deadline, .. } = self.demand(costs);
        !self.cpus.is_empty() && work as f64 <= deadline as f64 * (1.0 - costs.kernel_share)
    }

    /// With no lane, a thread keeps half of its laxity in hand for the jobs that it may collide with.
    /// `longest` is the longest period in its domain.
    pub fn grant_without_lane(&self, longest: Span) -> Grant {
        let limit = (self.deadline - self.wcet).max(Span::ZERO) / 2;
        Grant { limit, period: (self.period * PERIODS_OF_GRACE).min(longest), legs: [None; 2] }
    }
}

fn longest_period<'a>(needs: impl IntoIterator<Item = &'a Need>) -> Span {
    needs.into_iter().map(|need| need.period).max().unwrap_or_default()
}

/// The groups of threads that share CPUs, directly or through others, each with those CPUs.
pub(crate) fn groups<T>(
    threads: impl Iterator<Item = T> + Clone,
    cpus_of: impl Fn(&T) -> CpuSet,
) -> impl Iterator<Item = (CpuSet, Vec<T>)> {
    // For each CPU, all the CPUs of its group.
    let mut unions = [CpuSet::EMPTY; MAX_CPUS];
    for set in threads.clone().map(|thread| cpus_of(&thread)) {
        if set.lowest().is_some_and(|cpu| !set.is_subset(&unions[cpu])) {
            let merged = set.iter().fold(set, |merged, cpu| merged | unions[cpu]);
            merged.iter().for_each(|cpu| unions[cpu] = merged);
        }
    }
    let mut groups = BTreeMap::new();
    for thread in threads {
        let cpus = cpus_of(&thread).lowest().map_or(CpuSet::EMPTY, |cpu| unions[cpu]);
        groups.entry(cpus.lowest()).or_insert((cpus, Vec::new())).1.push(thread);
    }
    groups.into_values()
}

/// One domain's threads, and their lanes.
#[derive(Debug, Clone)]
pub(crate) struct Lanes {
    packing: Packing,
    needs: BTreeMap<Key, Need>,
    /// The threads that have no lane.
    outside: BTreeSet<Key>,
}

impl Lanes {
    pub fn new(cpus: CpuSet, costs: Costs) -> Self {
        Self {
            packing: Packing::new(cpus, costs),
            needs: BTreeMap::new(),
            outside: BTreeSet::new(),
        }
    }

    /// Takes out `gone`, and puts in `new`, which replace any threads with their keys. A thread that
    /// insists and has a lane keeps one.
    pub fn change(&mut self, gone: &[Key], new: &[(Key, Need)]) {
        self.repack(gone, new);
        self.settle();
    }

    /// The same, but leaves the allowances to be found.
    pub fn repack(&mut self, gone: &[Key], new: &[(Key, Need)]) {
        let mut leaving =
            BTreeSet::from_iter(gone.iter().chain(new.iter().map(|(key, _)| key)).copied());
        leaving.retain(|key| self.needs.remove(key).is_some() && !self.outside.remove(key));
        self.packing.remove(|key| leaving.contains(&key));
        self.needs.extend(new.iter().copied());
        self.outside.extend(new.iter().map(|(key, _)| key));
        let outside = std::mem::take(&mut self.outside);
        let needs = self.needs.iter().map(|(&key, need)| (key, need));
        for (cpus, members) in groups(needs, |(_, need)| need.cpus) {
            let (outside, inside): (Vec<_>, _) =
                members.into_iter().partition(|(key, _)| outside.contains(key));
            if outside.is_empty() {
                continue;
            }
            let (packing, left) = Cluster { inside, outside }.pack(self.packing.take(cpus));
            self.packing.put_back(packing);
            self.outside.extend(left);
        }
    }

    fn settle(&mut self) {
        let costs = self.packing.costs;
        self.packing.lanes.iter_mut().for_each(|lane| lane.settle(&costs));
    }

    pub fn need(&self, key: Key) -> Option<&Need> {
        self.needs.get(&key)
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.needs.keys().copied()
    }

    /// The threads that have no lane.
    pub fn outside(&self) -> impl ExactSizeIterator<Item = Key> {
        self.outside.iter().copied()
    }

    pub fn grants(&self) -> BTreeMap<Key, Grant> {
        let longest = longest_period(self.needs.values());
        let mut grants: BTreeMap<Key, Grant> =
            self.needs.iter().map(|(&key, need)| (key, need.grant_without_lane(longest))).collect();
        for lane in &self.packing.lanes {
            for &Piece { owner, budget, window, allowance, .. } in &lane.pieces {
                let Some(grant) = grants.get_mut(&owner) else { continue };
                // A second leg begins when the first has run, and the job has waited for the rest.
                let allowance = window.0 - budget.0 + allowance;
                let leg = Leg { lane: lane.cpu, budget: budget.1, deadline: window.1, allowance };
                grant.legs[usize::from(budget.0 > Span::ZERO)] = Some(leg);
                grant.period = self.needs[&owner].period;
                grant.limit = grant.legs[1].unwrap_or(leg).allowance;
            }
        }
        grants
    }
}

/// Packs the periodic tasks, and hands back the one-off jobs.
fn pack_streams<'a>(
    tasks: impl Iterator<Item = (Key, &'a Task, Need)>,
    cpus: CpuSet,
    costs: Costs,
) -> (Lanes, Vec<(Key, Instant, Need)>) {
    let (mut lanes, mut streams, mut jobs) = (Lanes::new(cpus, costs), Vec::new(), Vec::new());
    for (key, task, need) in tasks {
        match task.period {
            Some(_) => streams.push((key, need)),
            None => jobs.push((key, task.release, need)),
        }
    }
    lanes.repack(&[], &streams);
    (lanes, jobs)
}

/// Whether [`plan`] would give a lane to each of `tasks`, which share `cpus`. This is much quicker.
pub(crate) fn all_fit<'a>(
    tasks: impl Iterator<Item = &'a Task>,
    cpus: CpuSet,
    costs: Costs,
) -> bool {
    let tasks = tasks.enumerate().map(|(key, task)| (key, task, Need::of(task, cpus, false)));
    let (mut lanes, jobs) = pack_streams(tasks, cpus, costs);
    lanes.outside.is_empty() && one_off::book(&mut lanes.packing, jobs).is_some()
}

/// The grant of each of a table's tasks.
pub(crate) fn plan(tasks: &[Task], cpus: CpuSet, costs: Costs) -> Vec<Grant> {
    let needs =
        Vec::from_iter(tasks.iter().map(|task| Need::of(task, cpus, task.habits.guarantee)));
    let longest = longest_period(&needs);
    let mut grants = Vec::from_iter(needs.iter().map(|need| need.grant_without_lane(longest)));
    for (cpus, members) in groups(needs.iter().enumerate(), |(_, need)| need.cpus) {
        let attempt = |all: bool, one_offs: bool| {
            let wanted = members.iter().filter(|(_, need)| all || need.insists);
            let wanted = wanted.filter(|&&(key, _)| one_offs || tasks[key].period.is_some());
            let wanted = wanted.map(|&(key, need)| (key, &tasks[key], *need));
            let (mut lanes, jobs) = pack_streams(wanted, cpus, costs);
            if all && !lanes.outside.is_empty() {
                return None;
            }
            lanes.settle();
            let booked = one_off::book(&mut lanes.packing, jobs)?;
            Some((lanes.grants(), booked))
        };
        let found =
            attempt(true, true).or_else(|| attempt(false, true)).or_else(|| attempt(false, false));
        let (streams, one_offs) = found.unwrap_or_default();
        streams.into_iter().for_each(|(key, grant)| grants[key] = grant);
        for (key, lane, allowance) in one_offs {
            let Need { wcet, deadline, .. } = needs[key];
            grants[key].legs[0] = Some(Leg { lane, budget: wcet, deadline, allowance });
            grants[key].limit = allowance;
        }
    }
    grants
}
