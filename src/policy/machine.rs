//! The jobs and CPUs of one scheduling domain, and the events that change them.
//!
//! ```text
//!          release             Assign, Preempt
//! absent ----------> waiting ------------------> running
//!    ^                  ^  <--------------------    |
//!    |                  |   victim, withhold,       |
//!    +---- remove ------+   set_affinity            |
//!    +---- remove ----------------------------------+
//! ```

use super::Policy;
use super::job::{Claim, Job, Standing};
use super::queue::{Key, Queue};
use super::rules::{DEFAULT_QUANTUM, Rules};
use super::terms::{Progress, Terms};
use crate::cpus::CpuSet;
use crate::time::{Instant, Span};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Place {
    #[default]
    Absent,
    Waiting,
    Running(usize),
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Slot {
    pub claim: Claim,
    pub place: Place,
    /// When `claim.remaining` was true. Only a running job's account moves on from there.
    pub since: Instant,
    pub last_cpu: Option<usize>,
    pub cpus: CpuSet,
    pub terms: Terms,
    pub progress: Progress,
}

impl Slot {
    /// Its claim, less the time for which it has been running.
    #[inline]
    pub fn claim_at(&self, now: Instant) -> Claim {
        let ran = if self.place == Place::Waiting { Span::ZERO } else { now - self.since };
        Claim { remaining: self.claim.remaining - ran.max(Span::ZERO), ..self.claim }
    }

    fn job(&self, claim: Claim) -> Job {
        let Claim { id, release, deadline, remaining, .. } = claim;
        Job { id, release, deadline, remaining, cpus: self.cpus, last_cpu: self.last_cpu }
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Cpu {
    pub job: Option<usize>,
    /// How many confined jobs wait that may run here.
    pub suitors: usize,
}

/// Jobs, CPUs and the rules that match them. Once it has room for every id, nothing allocates.
///
/// An event about a job or a CPU that the machine does not have is ignored.
pub struct Machine {
    pub(super) rules: Box<dyn Rules + Send>,
    /// Whether the rules keep allowances.
    pub(super) staged: bool,
    pub(super) margin: Span,
    pub(super) slots: Vec<Slot>,
    pub(super) queue: Queue,
    /// By home CPU: the jobs that have entered each lane, waiting or running.
    pub(super) lanes: Queue,
    /// The lanes that have any.
    pub(super) busy_lanes: CpuSet,
    /// How many of the waiting jobs are confined: some CPU of the machine is closed to them.
    pub(super) confined: usize,
    /// The CPUs' numbers, rising.
    pub(super) numbers: Vec<usize>,
    /// Indexed by number.
    pub(super) table: Vec<Cpu>,
    pub(super) cpus: CpuSet,
    /// The CPUs that are not withheld.
    pub(super) usable: CpuSet,
    /// The usable CPUs that have no job.
    pub(super) free: CpuSet,
    pub(super) quiet_cores: CpuSet,
    pub(super) idle: CpuSet,
    /// Preemptions since `decide` last said to wait.
    pub(super) streak: usize,
}

impl Machine {
    /// A machine under a built-in policy. A laxity of `margin` or less counts as zero.
    pub fn new(policy: Policy, cpus: CpuSet, margin: Span) -> Self {
        Self::with_rules(policy.rules(DEFAULT_QUANTUM), cpus, margin)
    }

    /// A machine under any policy.
    pub(crate) fn with_rules(rules: Box<dyn Rules + Send>, cpus: CpuSet, margin: Span) -> Self {
        let numbers: Vec<usize> = cpus.iter().collect();
        let width = numbers.last().map_or(0, |last| last + 1);
        Self {
            staged: rules.keeps_allowances(),
            rules,
            margin,
            slots: Vec::new(),
            queue: Queue::new(1),
            lanes: Queue::new(width),
            busy_lanes: CpuSet::EMPTY,
            confined: 0,
            table: vec![Cpu::default(); width],
            numbers,
            cpus,
            usable: cpus,
            free: cpus,
            quiet_cores: CpuSet::EMPTY,
            idle: CpuSet::EMPTY,
            streak: 0,
        }
    }

    /// Makes room for the ids below `jobs`.
    pub(crate) fn reserve(&mut self, jobs: usize) {
        if jobs > self.slots.len() {
            self.slots.resize(jobs, Slot::default());
            self.queue.reserve(jobs);
            self.lanes.reserve(if self.staged { jobs } else { 0 });
        }
    }

    /// Queues `job`, in place of any job with its id.
    pub(crate) fn release(&mut self, job: Job, now: Instant) {
        self.release_on(job, Terms::default(), now);
    }

    /// The same, with terms for rules that [keep allowances](Rules::keeps_allowances).
    #[inline]
    pub fn release_on(&mut self, job: Job, terms: Terms, now: Instant) {
        self.reserve(job.id + 1);
        self.remove(job.id);
        self.slots[job.id] = Slot {
            claim: job.claim(),
            place: Place::Absent,
            since: now,
            last_cpu: job.last_cpu,
            cpus: job.cpus,
            terms: self.honoured(terms),
            progress: Progress::default(),
        };
        self.enqueue(job.id);
    }

    /// Forgets a job that has finished or blocked, and gives the CPU that it had.
    pub fn remove(&mut self, id: usize) -> Option<usize> {
        self.slot(id)?;
        self.leave_lane(id);
        self.detach(id)
    }

    /// Takes a job out of the queue or off its CPU, which this gives.
    fn detach(&mut self, id: usize) -> Option<usize> {
        match std::mem::take(&mut self.slots[id].place) {
            Place::Absent => {}
            Place::Waiting => {
                self.queue.remove_in(0, id);
                self.count_suitor(id, -1);
            }
            Place::Running(cpu) => {
                self.table[cpu].job = None;
                self.free.insert(cpu);
                return Some(cpu);
            }
        }
        None
    }

    /// Corrects a job's account: it has `remaining` left at `now`. If `now` is still to come, a
    /// running job is taken to make no progress until then.
    pub(crate) fn set_remaining(&mut self, id: usize, remaining: Span, now: Instant) {
        self.amend(id, |slot| (slot.claim.remaining, slot.since) = (remaining, now));
    }

    /// Changes where a job may run. If that rules out its CPU, it goes back to the queue.
    pub(crate) fn set_affinity(&mut self, id: usize, cpus: CpuSet, now: Instant) {
        self.amend(id, |slot| slot.cpus = cpus);
        if let Some(cpu) = self.cpu_of(id).filter(|&cpu| !cpus.contains(cpu)) {
            self.evict(cpu, now);
        }
    }

    /// Closes `cpu` to jobs. The job that had it, whose id this gives, goes back to the queue.
    pub fn withhold(&mut self, cpu: usize, now: Instant) -> Option<usize> {
        if !self.cpus.contains(cpu) {
            return None;
        }
        let evicted = self.evict(cpu, now);
        self.usable.remove(cpu);
        self.free.remove(cpu);
        evicted
    }

    /// Opens a withheld CPU to jobs again.
    pub fn restore(&mut self, cpu: usize) {
        if self.withheld().contains(cpu) {
            self.usable.insert(cpu);
            self.free.insert(cpu);
        }
    }

    /// Hints for the choice among free CPUs: those whose whole core is quiet, and those that run
    /// nothing at all.
    pub fn prefer(&mut self, quiet_cores: CpuSet, idle: CpuSet) {
        (self.quiet_cores, self.idle) = (quiet_cores, idle);
    }

    pub fn margin(&self) -> Span {
        self.margin
    }

    pub fn cpus(&self) -> CpuSet {
        self.cpus
    }

    pub(crate) fn withheld(&self) -> CpuSet {
        self.cpus - self.usable
    }

    /// The CPUs that are neither withheld nor given to a job.
    pub(crate) fn free(&self) -> CpuSet {
        self.free
    }

    /// The waiting jobs, in the queue's order.
    pub(crate) fn waiting(&self) -> impl Iterator<Item = Job> {
        self.queue.iter().map(|claim| self.slots[claim.id].job(*claim))
    }

    /// The job `id` as it stands at `now`, waiting or running.
    pub fn job(&self, id: usize, now: Instant) -> Option<Job> {
        self.slot(id).map(|slot| slot.job(slot.claim_at(now)))
    }

    /// The job that has `cpu`, as it stands at `now`.
    pub fn job_on(&self, cpu: usize, now: Instant) -> Option<Job> {
        self.job(self.table.get(cpu)?.job?, now)
    }

    pub(crate) fn cpu_of(&self, id: usize) -> Option<usize> {
        match self.slots.get(id)?.place {
            Place::Running(cpu) => Some(cpu),
            _ => None,
        }
    }

    pub fn standing(&self, id: usize) -> Option<Standing> {
        self.slot(id).map(|slot| slot.claim.standing)
    }

    pub(super) fn slot(&self, id: usize) -> Option<&Slot> {
        self.slots.get(id).filter(|slot| slot.place != Place::Absent)
    }

    /// Changes a job's slot, and its place in the queue to match.
    pub(super) fn amend(&mut self, id: usize, change: impl FnOnce(&mut Slot)) {
        match self.slots.get(id).map(|slot| slot.place) {
            None | Some(Place::Absent) => {}
            Some(Place::Running(_)) => change(&mut self.slots[id]),
            Some(Place::Waiting) => {
                self.detach(id);
                change(&mut self.slots[id]);
                self.enqueue(id);
            }
        }
    }

    /// Gives a usable CPU to a job, which may be running elsewhere. The job that had it waits.
    pub(super) fn seat(&mut self, id: usize, cpu: usize, now: Instant) {
        let remaining = self.slots[id].claim_at(now).remaining;
        self.detach(id);
        self.evict(cpu, now);
        let slot = &mut self.slots[id];
        (slot.claim.remaining, slot.since) = (remaining, now);
        (slot.place, slot.last_cpu) = (Place::Running(cpu), Some(cpu));
        self.table[cpu].job = Some(id);
        self.free.remove(cpu);
    }

    fn evict(&mut self, cpu: usize, now: Instant) -> Option<usize> {
        let id = self.table[cpu].job?;
        self.slots[id].claim = self.slots[id].claim_at(now);
        self.detach(id);
        self.enqueue(id);
        Some(id)
    }

    fn enqueue(&mut self, id: usize) {
        let slot = &mut self.slots[id];
        slot.place = Place::Waiting;
        let Slot { claim, terms, progress, .. } = &*slot;
        let key = if self.staged {
            let threshold = progress.threshold(terms, self.margin);
            let due = threshold.map_or(Instant::NEVER, |laxity| claim.latest_start() - laxity);
            Key { tier: progress.stage.tier(), rank: progress.rank(claim, terms, self.margin), due }
        } else {
            Key::by_standing(claim, self.rules.rank(claim), self.margin)
        };
        self.queue.insert_in(0, *claim, key);
        self.count_suitor(id, 1);
    }

    #[inline]
    fn count_suitor(&mut self, id: usize, step: isize) {
        if !self.cpus.is_subset(&self.slots[id].cpus) {
            self.confined = self.confined.wrapping_add_signed(step);
            for cpu in (self.slots[id].cpus & self.cpus).iter() {
                self.table[cpu].suitors = self.table[cpu].suitors.wrapping_add_signed(step);
            }
        }
    }
}
