//! Holds a trace to the policy. Three checks share one [`Replay`]:
//!
//! - each decision that was made must be one that the policy could have made ([`doubt`]);
//! - each decision that the policy asks for must be made in time ([`debt`]);
//! - the CPUs must do what was decided.
//!
//! No rule of any policy is written here: every question goes to a [`Machine`](crate::policy::Machine).

mod debt;
mod doubt;
mod scene;
#[cfg(test)]
mod tests;
mod violation;

use std::collections::VecDeque;

use serde::Serialize;

use self::debt::Debts;
use self::doubt::{Doubt, Verdict};
pub use self::violation::{Kind, Violation};
use super::latency::Latency;
use super::replay::{LONG_AGO, Position, Replay, Thread, Untangler};
use crate::policy::Policy;
use crate::time::{Instant, Span};
use crate::trace::{Event, Header, Record};

#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct AuditSummary {
    pub(crate) policy: Policy,
    pub decisions: u64,
    /// Decisions too near to dropped events, the trace's end or other changes to be judged.
    pub(crate) unjudged: u64,
    pub(crate) latency: Latency,
    /// Why no decision was judged, if the trace's policy is one that this build lacks.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) cannot_judge: Option<&'static str>,
}

/// Gives the violations in order of time, and counts the decisions that go unjudged in `summary`.
pub fn audit(
    header: &Header,
    records: impl Iterator<Item = Record>,
    summary: &mut AuditSummary,
) -> Vec<Violation> {
    let mut records = Untangler::new(records, summary.latency.ceiling_ns);
    let mut audit = Audit {
        replay: Replay::new(header, summary.policy),
        summary,
        debts: Debts::new(header.domains.len()),
        doubts: VecDeque::new(),
        clock: LONG_AGO,
        blind_until: LONG_AGO,
        violations: Vec::new(),
    };
    while let Some(record) = records.next(&audit.replay) {
        audit.step(&record);
    }
    audit.finish()
}

struct Audit<'a> {
    replay: Replay,
    summary: &'a mut AuditSummary,
    debts: Debts,
    /// Decisions that the policy did not expect, until the records just after them are known.
    doubts: VecDeque<Doubt>,
    /// The latest time of any record so far.
    clock: Instant,
    /// Until then, jobs whose records were dropped may still sway the policy.
    blind_until: Instant,
    violations: Vec<Violation>,
}

impl Audit<'_> {
    fn step(&mut self, record: &Record) {
        if let Event::Dropped { .. } = record.event {
            return self.resynchronise(record);
        }
        self.advance(record.time);
        self.check_decision(record);
        let id = self.replay.apply(record);
        for index in 0..self.replay.changes.len() {
            let change = self.replay.changes[index];
            self.check_switch(change.id, change.from, change.since, record.time);
        }
        let cpu = match record.event {
            // The policy is not asked at these.
            Event::Start { .. } | Event::Stop { .. } | Event::Timer { .. } => return,
            Event::Withhold { cpu, .. } | Event::Restore { cpu } => Some(cpu),
            _ => None,
        };
        let freed = self.replay.changes.iter().filter_map(|change| change.from.given);
        let domains = freed.chain(cpu).filter_map(|cpu| self.replay.cpus[cpu].domain);
        for domain in domains.chain(id.map(|id| self.replay.threads[id].domain)) {
            self.debts.review(domain, self.clock, &self.replay);
        }
    }

    /// Settles all that falls due before `now`.
    fn advance(&mut self, now: Instant) {
        let allowed = self.summary.latency.allowed_ns;
        self.clock = self.clock.max(now);
        while let Some(doubt) = self.doubts.front().filter(|doubt| doubt.time + allowed < now) {
            let verdict = doubt.verdict(&self.replay, allowed);
            self.add(verdict);
            self.doubts.pop_front();
        }
        while let Some(violation) = self.debts.overdue(now, allowed, &mut self.replay) {
            self.report(violation);
        }
    }

    fn add(&mut self, verdict: Verdict) {
        match verdict {
            Verdict::Cleared => {}
            Verdict::Unjudged => self.summary.unjudged += 1,
            Verdict::Upheld(violation) => self.violations.push(violation),
        }
    }

    fn report(&mut self, violation: Violation) {
        if violation.time_ns > self.blind_until {
            self.violations.push(violation);
        }
    }

    fn check_decision(&mut self, record: &Record) {
        let (tid, cpu) = match record.event {
            Event::Assign { tid, cpu, .. } | Event::Preempt { tid, cpu, .. } => (tid, Some(cpu)),
            Event::Lost { tid, .. } => (tid, None),
            _ => return,
        };
        let thread = self.replay.id(tid).map(|id| &self.replay.threads[id]);
        let hidden = thread.map_or(self.replay.lossy, |thread| thread.in_doubt)
            || cpu.is_some_and(|cpu| self.replay.cpus[cpu].in_doubt);
        if hidden || record.time <= self.blind_until {
            self.summary.unjudged += 1;
        } else if let (Some(cpu), Some(obstacle)) = (cpu, self.replay.obstacle(&record.event)) {
            let what = format!("was given CPU {cpu}, though {}", obstacle.what);
            let thread = thread.cloned().unwrap_or_else(|| Thread::new(tid));
            self.report(Violation::of(Kind::Impossible, record.time, &thread, Some(cpu), what));
        } else {
            self.doubts.extend(Doubt::raise(record, &self.replay));
        }
    }

    /// The thread was at `position` from `since` to `until`.
    fn check_switch(&mut self, id: usize, position: Position, since: Instant, until: Instant) {
        let delay = until - since;
        if !position.is_switching() || delay <= self.summary.latency.switch_allowance() {
            return;
        }
        let (kind, cpu, what) = match (position.on_cpu, position.given) {
            (Some(cpu), _) => {
                (Kind::Impossible, cpu, format!("ran on CPU {cpu} for {delay} with no claim to it"))
            }
            (None, Some(cpu)) => {
                (Kind::IdleCpu, cpu, format!("was given CPU {cpu} but kept off it for {delay}"))
            }
            (None, None) => return,
        };
        self.report(Violation::of(kind, since, &self.replay.threads[id], Some(cpu), what));
    }

    /// Drops every open question. Judging resumes when each hidden job's deadline has passed.
    fn resynchronise(&mut self, record: &Record) {
        self.replay.apply(record);
        self.summary.unjudged += self.doubts.drain(..).count() as u64;
        self.debts = Debts::new(self.replay.machines.len());
        let living = self.replay.threads.iter().filter(|thread| !thread.gone);
        let longest = living.filter_map(|thread| thread.tag).map(|tag| tag.deadline).max();
        self.blind_until = self.clock.max(record.time) + longest.unwrap_or(Span::ZERO);
    }

    fn finish(mut self) -> Vec<Violation> {
        for id in 0..self.replay.threads.len() {
            let thread = &self.replay.threads[id];
            self.check_switch(id, thread.position, thread.since, self.clock);
        }
        // What would excuse a decision in the trace's last moments may not have been recorded.
        let allowed = self.summary.latency.allowed_ns;
        while let Some(doubt) = self.doubts.pop_front() {
            let ripe = doubt.time + allowed <= self.clock;
            self.add(if ripe { doubt.verdict(&self.replay, allowed) } else { Verdict::Unjudged });
        }
        self.violations.sort_by_key(|violation| violation.time_ns);
        self.violations
    }
}
