//! The scheduler's state, rebuilt from a trace in the policy's own [`Machine`].
//!
//! The replay follows the decisions that were recorded, right or wrong, so one bad decision does
//! not make every later one look bad.

mod thread;
mod untangle;

use std::collections::HashMap;

pub use thread::{Change, Position, Thread};
pub use untangle::Untangler;

use crate::cpus::{CpuSet, MAX_CPUS};
use crate::policy::{Decision, Job, Machine, Policy, Reason, Rules};
use crate::tag::Tid;
use crate::time::{Instant, Span};
use crate::trace::{Event, Header, Holder, Record};

/// Before every record, and near enough that spans from it cannot overflow.
pub const LONG_AGO: Instant = Instant(-(1 << 60));
/// A job whose account is dated from here makes no progress.
const FROZEN: Instant = Instant(1 << 60);
/// About 19 hours. More is cut off, so that a damaged trace cannot overflow the rules' sums.
const MOST_REMAINING: Span = Span(1 << 46);

/// A trace does not give LLF's quantum, so none is taken ever to end.
pub fn rules(policy: Policy) -> Box<dyn Rules + Send> {
    policy.rules(Span::LONGEST)
}

#[derive(Debug, Clone, Copy)]
pub struct Cpu {
    pub domain: Option<usize>,
    pub holder: Option<Holder>,
    /// When it was last given to a job, freed, withheld or restored.
    pub changed: Instant,
    /// When it was last withheld.
    pub withheld: Instant,
    /// Dropped events hide what it runs. Its machine counts it as withheld meanwhile.
    pub in_doubt: bool,
}

pub struct Replay {
    pub policy: Policy,
    /// One for each domain.
    pub machines: Vec<Machine>,
    /// Indexed by the id that the thread's jobs have in their machine.
    pub threads: Vec<Thread>,
    pub cpus: Vec<Cpu>,
    /// The threads that the last record moved.
    pub changes: Vec<Change>,
    /// Whether any event was dropped so far.
    pub lossy: bool,
    ids: HashMap<Tid, usize>,
}

impl Replay {
    pub fn new(header: &Header, policy: Policy) -> Self {
        let cpu = |number| Cpu {
            domain: header.domains.iter().position(|domain| domain.contains(number)),
            holder: None,
            changed: LONG_AGO,
            withheld: LONG_AGO,
            in_doubt: false,
        };
        let machine = |&cpus| Machine::with_rules(rules(policy), cpus, header.margin);
        Self {
            policy,
            machines: header.domains.iter().map(machine).collect(),
            threads: Vec::new(),
            cpus: (0..MAX_CPUS).map(cpu).collect(),
            changes: Vec::new(),
            lossy: false,
            ids: HashMap::new(),
        }
    }

    /// The id of the latest thread to have `tid`.
    pub fn id(&self, tid: Tid) -> Option<usize> {
        self.ids.get(&tid).copied()
    }

    /// The id of the job that has been given `cpu`.
    pub fn occupant(&self, cpu: usize) -> Option<usize> {
        self.machines[self.cpus[cpu].domain?].job_on(cpu, LONG_AGO).map(|job| job.id)
    }

    /// Whether a preemption for `reason` leaves its victim lost.
    pub fn gives_up(&self, reason: Reason) -> bool {
        self.policy == Policy::LlzlPlus && reason == Reason::Overload
    }

    /// Applies a record, and gives the id of the thread that it is about.
    pub fn apply(&mut self, record: &Record) -> Option<usize> {
        self.changes.clear();
        let now = record.time;
        match record.event {
            Event::Withhold { cpu, holder } => self.set_holder(cpu, Some(holder), now),
            Event::Restore { cpu } => self.set_holder(cpu, None, now),
            Event::Dropped { .. } => self.forget(now),
            _ => {}
        }
        let id = self.enrol(record.event.tid()?, &record.event)?;
        match &record.event {
            Event::Tag { name, tag, .. } => {
                (self.threads[id].name, self.threads[id].tag) = (name.clone(), Some(*tag));
            }
            &Event::Affinity { cpus, .. } => self.set_affinity(id, cpus, now),
            &Event::Release { release, deadline, remaining, .. } => {
                self.threads[id].dates = Some((release, deadline));
                self.threads[id].restanding = None;
                self.queue(id, remaining, now);
            }
            &Event::Replenish { release, deadline, .. } => {
                (self.threads[id].dates, self.threads[id].restanding) =
                    (Some((release, deadline)), None);
            }
            &Event::Resume { remaining, .. } => self.queue(id, remaining, now),
            &Event::Assign { cpu, .. } => self.seat(id, cpu, now),
            &Event::Preempt { cpu, reason, .. } => {
                if let Some(victim) = self.occupant(cpu).filter(|_| self.gives_up(reason)) {
                    self.change_standing(victim, Decision::Lose { job: victim }, now);
                }
                self.seat(id, cpu, now);
            }
            &Event::Start { cpu, remaining, .. } => self.account(id, Some(cpu), remaining, now),
            &Event::Stop { remaining, .. } => self.account(id, None, remaining, now),
            Event::Complete { .. } | Event::Overrun { .. } => self.remove(id, now),
            Event::Untag { .. } => {
                self.remove(id, now);
                self.threads[id].gone = true;
            }
            Event::Lost { .. } if self.policy == Policy::LlzlPlus => {
                self.change_standing(id, Decision::Lose { job: id }, now);
            }
            Event::ZeroLaxity { .. } if self.policy == Policy::Edzl => {
                self.change_standing(id, Decision::Promote { job: id }, now);
            }
            &Event::Terms { terms, progress, .. } if self.policy == Policy::LlzlPlus => {
                self.machine(id).set_terms(id, terms);
                self.machine(id).set_progress(id, progress);
                (self.threads[id].changed, self.threads[id].restanding) = (now, None);
            }
            _ => {}
        }
        Some(id)
    }

    /// The thread's id. A `tid` that is tagged again after losing its tag counts as a new thread.
    fn enrol(&mut self, tid: Tid, event: &Event) -> Option<usize> {
        let introduces = matches!(event, Event::Tag { .. } | Event::Affinity { .. });
        if let Some(id) = self.id(tid).filter(|&id| !(introduces && self.threads[id].gone)) {
            return Some(id);
        }
        // These only qualify a job that other records tell of.
        if matches!(event, Event::Terms { .. } | Event::Blocked { .. } | Event::Woken { .. }) {
            return None;
        }
        // After a loss, the record of its affinity may be gone, so its CPUs are learnt from use.
        let cpus = if self.lossy { CpuSet::EMPTY } else { CpuSet::ALL };
        self.threads.push(Thread { cpus, in_doubt: self.lossy, ..Thread::new(tid) });
        self.ids.insert(tid, self.threads.len() - 1);
        Some(self.threads.len() - 1)
    }

    fn machine(&mut self, id: usize) -> &mut Machine {
        &mut self.machines[self.threads[id].domain]
    }

    fn queue(&mut self, id: usize, remaining: Span, now: Instant) {
        let Thread { dates: Some((release, deadline)), cpus, .. } = self.threads[id] else {
            return;
        };
        let remaining = remaining.clamp(Span::ZERO, MOST_REMAINING);
        let job = Job { id, release, deadline, remaining, cpus, last_cpu: None };
        self.machine(id).release(job, now);
        if let Some(decision) = self.threads[id].restanding {
            self.machine(id).apply(decision, now);
        }
        (self.threads[id].in_doubt, self.threads[id].changed) = (false, now);
        self.observe(id, self.threads[id].position.on_cpu, now);
    }

    fn change_standing(&mut self, id: usize, decision: Decision, now: Instant) {
        self.machine(id).apply(decision, now);
        (self.threads[id].restanding, self.threads[id].changed) = (Some(decision), now);
    }

    fn remove(&mut self, id: usize, now: Instant) {
        self.machine(id).remove(id);
        self.threads[id].in_doubt = false;
        self.observe(id, None, now);
    }

    fn seat(&mut self, id: usize, cpu: usize, now: Instant) {
        let Some(domain) = self.cpus[cpu].domain else { return };
        let evicted = self.occupant(cpu);
        let Thread { cpus, in_doubt, .. } = self.threads[id];
        if self.lossy && !cpus.contains(cpu) {
            let learnt = (cpus & self.machines[domain].cpus()) | CpuSet::from_iter([cpu]);
            self.set_affinity(id, learnt, now);
        }
        if in_doubt {
            self.machines[domain].withhold(cpu, now);
            self.cpus[cpu].in_doubt = true;
        } else if self.machines[domain].apply(Decision::Assign { job: id, cpu }, now) {
            (self.cpus[cpu].in_doubt, self.cpus[cpu].holder) = (false, None);
        }
        for moved in evicted.into_iter().chain([id]) {
            self.observe(moved, self.threads[moved].position.on_cpu, now);
        }
        // Being given a CPU is not yet running on it.
        if self.threads[id].position.on_cpu.is_none()
            && let Some(job) = self.machine(id).job(id, now)
        {
            self.machine(id).set_remaining(id, job.remaining, FROZEN);
        }
    }

    fn account(&mut self, id: usize, on_cpu: Option<usize>, remaining: Span, now: Instant) {
        let since = if on_cpu.is_some() { now } else { FROZEN };
        self.machine(id).set_remaining(id, remaining.clamp(Span::ZERO, MOST_REMAINING), since);
        if !self.threads[id].in_doubt {
            self.observe(id, on_cpu, now);
        }
    }

    fn set_affinity(&mut self, id: usize, cpus: CpuSet, now: Instant) {
        let (old, job) = (self.threads[id].domain, self.machine(id).job(id, now));
        let domain = cpus.iter().find_map(|cpu| self.cpus[cpu].domain).unwrap_or(old);
        let thread = &mut self.threads[id];
        (thread.cpus, thread.domain, thread.changed) = (cpus, domain, now);
        match job {
            Some(job) if domain != old => {
                self.machines[old].remove(id);
                self.machines[domain].release(Job { cpus, ..job }, now);
            }
            _ => self.machines[domain].set_affinity(id, cpus, now),
        }
        self.observe(id, self.threads[id].position.on_cpu, now);
    }

    fn set_holder(&mut self, cpu: usize, holder: Option<Holder>, now: Instant) {
        let Some(domain) = self.cpus[cpu].domain else { return };
        let withheld = if holder.is_some() { now } else { self.cpus[cpu].withheld };
        self.cpus[cpu] = Cpu { holder, changed: now, withheld, in_doubt: false, ..self.cpus[cpu] };
        if holder.is_none() {
            self.machines[domain].restore(cpu);
        } else if let Some(id) = self.machines[domain].withhold(cpu, now) {
            self.observe(id, self.threads[id].position.on_cpu, now);
        }
    }

    /// Starts afresh after dropped events. Each job and CPU is known again from its next record.
    fn forget(&mut self, now: Instant) {
        self.lossy = true;
        for id in 0..self.threads.len() {
            self.remove(id, now);
            (self.threads[id].dates, self.threads[id].in_doubt) = (None, !self.threads[id].gone);
        }
        for (number, cpu) in self.cpus.iter_mut().enumerate() {
            let Some(domain) = cpu.domain else { continue };
            self.machines[domain].withhold(number, now);
            (cpu.holder, cpu.in_doubt) = (None, true);
        }
    }

    /// Brings the thread's position up to date with its machine, and notes any change.
    fn observe(&mut self, id: usize, on_cpu: Option<usize>, now: Instant) {
        let machine = &self.machines[self.threads[id].domain];
        let to =
            Position { ready: machine.standing(id).is_some(), given: machine.cpu_of(id), on_cpu };
        let thread = &mut self.threads[id];
        let from = thread.position;
        if from == to {
            return;
        }
        self.changes.push(Change { id, from, to, since: thread.since });
        (thread.position, thread.since) = (to, now);
        if (from.ready, from.given) != (to.ready, to.given) {
            thread.changed = now;
            from.given.into_iter().chain(to.given).for_each(|cpu| self.cpus[cpu].changed = now);
        }
    }
}
