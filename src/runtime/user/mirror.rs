//! The policy's machines, kept in step with the BPF half's job table.
//!
//! The table is the truth. A read of it may be torn or stale, but then another nudge follows, and
//! BPF refuses any decision that no longer fits.

use std::sync::Arc;

use anyhow::Result;

use crate::clock::now;
use crate::cpus::CpuSet;
use crate::policy::{Decision, Machine, Rules};
use crate::runtime::bpf::{Bpf, MAX_TAGS};
use crate::sys::bpf::{Job, Program, Tables, intf};
use crate::time::{Instant, Span};

/// More refusals in a row than this mean that the table is changing, and will nudge us again.
const MAX_REFUSALS: usize = 8;

/// A machine's CPUs are its domain's seats.
pub struct Mirror {
    pub tables: Arc<Tables>,
    carry_out: Program,
    pub machines: Vec<Machine>,
    /// The domain in whose machine each slot's job last was.
    homes: Vec<usize>,
}

impl Mirror {
    pub fn new(bpf: &Bpf, margin: Span, rules: impl Fn() -> Box<dyn Rules + Send>) -> Result<Self> {
        let tables = Arc::clone(&bpf.tables);
        let carry_out = Program::of(&bpf.skel.progs.user_carry_out)?;
        let machine = |id| {
            let mut machine =
                Machine::with_rules(rules(), CpuSet::from_mask(tables.real_time_seats(id)), margin);
            machine.reserve(MAX_TAGS + 1);
            machine
        };
        let machines = (0..bpf.layout.domains.len()).map(machine).collect();
        Ok(Self { tables, carry_out, machines, homes: vec![0; MAX_TAGS + 1] })
    }

    pub fn runs_as_job(&self, cpu: usize, slot: u32) -> bool {
        self.tables.running_on(cpu) == slot && self.tables.runs_job(cpu) != 0
    }

    /// Reads a slot's job again, and returns it.
    pub fn refresh(&mut self, slot: usize, now: Instant) -> Job {
        let job = self.tables.job(slot);
        self.machines[self.homes[slot]].remove(slot);
        if !job.is_ready() {
            return job;
        }
        self.homes[slot] = job.domain as usize;
        let machine = &mut self.machines[job.domain as usize];
        let seat = job.seat as usize;
        let last_cpu = machine.cpus().contains(seat).then_some(seat);
        job.queue_in(machine, slot, CpuSet::from_mask(job.allowed), last_cpu, now);
        if job.is_linked() {
            machine.apply(Decision::Assign { job: slot, cpu: seat }, now);
            copy_account(machine, slot, &job, now);
        }
        job
    }

    /// Reads a domain's CPUs again. A running job is charged only for the time that it really ran,
    /// so the time that the agent takes from it comes out of its laxity.
    fn refresh_cpus(&mut self, id: usize, now: Instant) {
        let usable = self.tables.usable_seats(id);
        for seat in self.machines[id].cpus().iter() {
            let linked = self.tables.linked_to(id, seat) as usize;
            let believed = self.machines[id].job_on(seat, now).map_or(0, |job| job.id);
            if believed != linked {
                for slot in [believed, linked].into_iter().filter(|&slot| slot != 0) {
                    self.refresh(slot, now);
                }
            }
            let machine = &mut self.machines[id];
            if usable >> seat & 1 == 1 {
                machine.restore(seat);
            } else {
                machine.withhold(seat, now);
            }
            if linked != 0 {
                copy_account(machine, linked, &self.tables.job(linked), now);
            }
        }
        let (quiet, idle) = (self.tables.quiet_seats(id), self.tables.idle_seats(id));
        self.machines[id].prefer(CpuSet::from_mask(quiet), CpuSet::from_mask(idle));
    }

    /// Has the policy decide, and BPF carry it out, until the policy says to wait.
    pub fn settle(&mut self, id: usize) {
        let mut refusals = 0;
        self.refresh_cpus(id, now());
        let mut has_acted = false;
        while refusals < MAX_REFUSALS {
            let now = now();
            let decision = encode(self.machines[id].decide(now), id);
            has_acted |= decision.verb != intf::verb_DECIDE_WAIT;
            if !has_acted && decision.until == self.tables.agent_alarm(id) {
                return;
            }
            if self.carry_out.call(decision).is_err() {
                refusals += 1;
                for slot in [decision.job, decision.victim].into_iter().filter(|&slot| slot != 0) {
                    self.refresh(slot as usize, now);
                }
                self.refresh_cpus(id, now);
            } else if decision.verb == intf::verb_DECIDE_WAIT {
                return;
            } else if decision.verb == intf::verb_DECIDE_PROMOTE {
                // BPF takes up a new grant when it promotes a job.
                self.refresh(decision.job as usize, now);
            }
        }
    }
}

/// A linked job makes progress only from when it really has its CPU.
fn copy_account(machine: &mut Machine, slot: usize, job: &Job, now: Instant) {
    let since = if job.budget.since == 0 { now } else { Instant(job.budget.since) };
    machine.set_remaining(slot, job.remaining(machine), since);
}

fn encode(decision: Decision, domain: usize) -> intf::decision {
    let (verb, job, seat, victim, reason, until) = match decision {
        Decision::Assign { job, cpu } => (intf::verb_DECIDE_ASSIGN, job, cpu, 0, 0, None),
        Decision::Preempt { job, cpu, victim, reason } => {
            (intf::verb_DECIDE_PREEMPT, job, cpu, victim, reason as u32, None)
        }
        Decision::Lose { job } => (intf::verb_DECIDE_LOSE, job, 0, 0, 0, None),
        Decision::Promote { job } => (intf::verb_DECIDE_PROMOTE, job, 0, 0, 0, None),
        Decision::Wait { until } => (intf::verb_DECIDE_WAIT, 0, 0, 0, 0, until),
    };
    let [job, seat, victim, domain] = [job, seat, victim, domain].map(|index| index as u32);
    intf::decision {
        verb,
        job,
        seat,
        victim,
        reason,
        domain,
        reaches_zero: 0,
        until: until.unwrap_or(Instant::NEVER).0,
    }
}
