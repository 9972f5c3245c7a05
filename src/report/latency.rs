//! How far a real machine lags behind the policy, measured from its trace.

use serde::Serialize;

use super::replay::Replay;
use crate::time::Span;
use crate::trace::{Event, Record, Source};

/// The least that a kernel is allowed, since its records are stamped outside its locks.
const FLOOR: Span = Span::micros(100);

/// The most latency that a trace can claim for itself. A longer delay is not latency but a fault.
pub fn ceiling(source: Source) -> Span {
    match source {
        Source::KernelEngine => Span::millis(1),
        Source::UserEngine => Span::millis(2),
        Source::Simulator => Span::ZERO,
    }
}

/// The worst delay of each kind, leaving out those above the ceiling.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub struct Latency {
    /// What the audit allows: the sum of the three below, within the floor and the ceiling.
    pub allowed_ns: Span,
    /// From a timer's expiry to its firing.
    pub timer_ns: Span,
    /// From a job and a CPU both being free to the decision that joins them.
    pub decision_ns: Span,
    /// From a decision to the CPU's acting on it.
    pub switch_ns: Span,
    pub ceiling_ns: Span,
    /// Whether the user set `allowed_ns`.
    pub overridden: bool,
    /// What the simulator charged for each switch.
    #[serde(skip)]
    switch_cost: Option<Span>,
}

impl Latency {
    pub fn new(source: Source) -> Self {
        Self { ceiling_ns: ceiling(source), ..Self::default() }
    }

    /// Takes note of `record`, which `replay` has yet to apply.
    pub fn before(&mut self, record: &Record, replay: &Replay) {
        match record.event {
            Event::Timer { lateness, .. } => raise(&mut self.timer_ns, lateness, self.ceiling_ns),
            Event::Assign { tid, cpu, .. } if !replay.cpus[cpu].in_doubt => {
                let Some(id) = replay.id(tid) else { return };
                let possible = replay.threads[id].changed.max(replay.cpus[cpu].changed);
                raise(&mut self.decision_ns, record.time - possible, self.ceiling_ns);
            }
            _ => {}
        }
    }

    /// Takes note of `record`, which `replay` has just applied.
    pub fn after(&mut self, record: &Record, replay: &Replay) {
        for change in replay.changes.iter().filter(|change| change.from.is_switching()) {
            let delay = record.time - change.since;
            raise(&mut self.switch_ns, delay, self.ceiling_ns);
            let decided = change.since == replay.threads[change.id].changed;
            if self.ceiling_ns == Span::ZERO && decided && change.to.on_cpu.is_some() {
                self.switch_cost = Some(self.switch_cost.map_or(delay, |cost| cost.min(delay)));
            }
        }
    }

    /// Fixes the allowance, once the whole trace has been seen.
    pub fn settle(&mut self, given: Option<Span>) {
        let measured = (self.timer_ns + self.decision_ns + self.switch_ns).max(FLOOR);
        self.allowed_ns = given.unwrap_or(measured.min(self.ceiling_ns));
        self.overridden = given.is_some();
    }

    /// How long a CPU may take to act on a decision.
    pub fn switch_allowance(&self) -> Span {
        self.allowed_ns + self.switch_cost.unwrap_or(Span::ZERO).max(Span::ZERO)
    }
}

fn raise(worst: &mut Span, sample: Span, ceiling: Span) {
    if sample <= ceiling {
        *worst = sample.max(*worst);
    }
}
