//! One job's life, and what it lost past zero laxity.

use super::cause::{Cause, Disturbances, Losses, Withheld};
use crate::cpus::CpuSet;
use crate::time::{Instant, Span};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Waiting,
    /// It has been given a CPU, which does not run it.
    Switching,
    Running,
    /// It is complete, unless it turns out only to have blocked.
    Asleep,
    /// It has overrun, and goes on as untagged work.
    Ordinary,
}

#[derive(Debug, Clone, Default)]
pub struct Life {
    pub release: Instant,
    pub deadline: Instant,
    /// The WCET that it was granted.
    pub budget: Span,
    /// What is left of that, as of its last start or stop.
    pub remaining: Span,
    pub phase: Phase,
    pub since: Instant,
    /// From when its thread's CPU time was its own, and not an earlier job's.
    pub began: Instant,
    /// When it last slept, and when it last went on after that.
    pub slept: Option<Instant>,
    pub resumed: Option<Instant>,
    /// The CPU time that it had used when it last slept or overran.
    pub used: Option<Span>,
    /// The least that the overrun jobs whose work it carries on had used.
    pub inherited: Span,
    /// It has overrun, or carries on the work of a job that did.
    pub overran: bool,
    /// An index into the ledger's misses.
    pub miss: Option<usize>,
    /// Its response time has been counted.
    pub tallied: bool,
    losses: Losses,
    /// The time withheld from its CPUs before this phase.
    withheld: Withheld,
}

/// What a job's phase is measured against.
pub struct Surroundings<'a> {
    pub now: Instant,
    pub margin: Span,
    pub cpus: CpuSet,
    pub disturbances: &'a Disturbances,
}

impl Life {
    /// A job that the scheduler learns of now. The time since its release went to `delay`.
    pub fn new(
        (release, deadline): (Instant, Instant),
        budget: Span,
        delay: Cause,
        around: &Surroundings,
    ) -> Self {
        let mut life = Self {
            release,
            deadline,
            budget,
            remaining: budget,
            since: release,
            began: around.now,
            withheld: around.disturbances.withheld(around.cpus, around.now),
            ..Self::default()
        };
        life.losses.add(delay, life.time_past_zero(around));
        life.since = around.now;
        life
    }

    fn zero_time(&self, margin: Span) -> Instant {
        self.deadline - self.remaining.max(Span::ZERO) - margin
    }

    fn time_past_zero(&self, around: &Surroundings) -> Span {
        around.now - self.since.max(self.zero_time(around.margin))
    }

    /// Ends the current phase and begins `next`. `switch` is what a delayed switch is put down to.
    pub fn enter(&mut self, next: Phase, switch: Cause, around: &Surroundings) {
        let lost = self.time_past_zero(around);
        let withheld = around.disturbances.withheld(around.cpus, around.now);
        match self.phase {
            Phase::Waiting => {
                self.losses.add_withheld(self.withheld, withheld);
                self.charge_wait(lost, around);
            }
            Phase::Switching => self.losses.add(switch, lost),
            Phase::Asleep if next != Phase::Asleep => self.losses.add(Cause::Blocked, lost),
            Phase::Asleep | Phase::Running | Phase::Ordinary => {}
        }
        (self.phase, self.since, self.withheld) = (next, around.now, withheld);
    }

    fn charge_wait(&mut self, lost: Span, around: &Surroundings) {
        let (margin, zero) = (around.margin, self.zero_time(around.margin));
        // A job that is already lost waits because of that, and the wait is no cause of it.
        let doomed = self.since > zero + margin * 2 && self.losses.largest().1 > margin;
        if lost <= Span::ZERO || doomed {
            return;
        }
        let timer =
            if self.since <= zero { around.disturbances.timer_delay(zero) } else { Span(0) };
        self.losses.add(Cause::LateTimer, timer.min(lost));
        if timer <= margin {
            self.losses.add(Cause::Overload, lost - timer);
        }
    }

    /// Why it missed by `lateness`, and how much time that took.
    pub fn blame(&self, lateness: Span) -> (Cause, Span) {
        if self.overran { (Cause::Overrun, self.budget) } else { self.losses.blame(lateness) }
    }

    /// From its release to its end, if the trace shows an end. `lateness` is that of its miss.
    pub fn response(&self, lateness: Option<Span>) -> Option<Span> {
        let finish = lateness.map(|lateness| self.deadline + lateness);
        self.slept.map(|slept| finish.unwrap_or(slept).max(slept) - self.release)
    }
}
