//! The walk through the queue that every policy shares.

use super::Reason;
use super::job::{Claim, Standing};
use super::machine::{Machine, Place, Slot};
use super::rules::{Contest, Review, Ruling, View};
use super::terms::Stage;
use crate::cpus::CpuSet;
use crate::time::Instant;

/// One step of scheduling. Jobs are named by id.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Decision {
    /// The job takes a free CPU.
    Assign { job: usize, cpu: usize },
    /// The job takes `victim`'s CPU, and `victim` waits. [`Reason::Overload`] also makes it lost.
    Preempt { job: usize, cpu: usize, victim: usize, reason: Reason },
    /// The waiting job's standing becomes [`Standing::Lost`].
    Lose { job: usize },
    /// The waiting job's standing becomes [`Standing::Urgent`].
    Promote { job: usize },
    /// There is nothing to do before the next event, or before `until`, which is in the future.
    Wait { until: Option<Instant> },
}

impl Machine {
    /// Makes one decision and applies it. Call it after every event, and again until it says to wait.
    #[inline]
    pub fn decide(&mut self, now: Instant) -> Decision {
        let mut decision = self.peek(now);
        self.streak += usize::from(matches!(decision, Decision::Preempt { .. }));
        // Faulty rules that let two jobs preempt each other for ever must not hang their caller.
        if self.streak > (self.numbers.len() + 1) * (self.queue.len() + self.numbers.len()) {
            decision = Decision::Wait { until: None };
        }
        match decision {
            Decision::Wait { .. } => self.streak = 0,
            _ => _ = self.apply(decision, now),
        }
        decision
    }

    /// What [`decide`](Self::decide) would say, with nothing changed.
    #[inline]
    pub(crate) fn peek(&self, now: Instant) -> Decision {
        if self.queue.len() == 0 {
            return Decision::Wait { until: None };
        }
        let view = View::new(self, now);
        if self.staged {
            return self.peek_staged(&view);
        }
        match self.rules.review(&view) {
            Review::Lose(job) if self.waits_as_normal(job) => Decision::Lose { job },
            Review::Promote(job) if self.waits_as_normal(job) => Decision::Promote { job },
            Review::Lose(_) | Review::Promote(_) => self.walk(&view, Instant::NEVER),
            Review::Wait(until) => self.walk(&view, until.unwrap_or(Instant::NEVER)),
        }
    }

    /// Promotions come first, then the entitled jobs, and then the queue.
    #[inline]
    fn peek_staged(&self, view: &View) -> Decision {
        if let Some(job) = self.queue.first_due(view.now) {
            return Decision::Promote { job: job.id };
        }
        for job in self.entitled().filter(|&id| self.cpu_of(id).is_none()) {
            let Slot { claim, cpus, .. } = &self.slots[job];
            if let Ok(decision) = self.offer(claim, *cpus & self.usable, view) {
                return decision;
            }
        }
        self.walk(view, self.queue.soonest().unwrap_or(Instant::NEVER))
    }

    /// Carries out a decision that was made elsewhere, whether or not the rules agree. Whoever has
    /// the CPU goes back to the queue, and a withheld CPU is restored. Gives false, and changes
    /// nothing, if the machine has no such job or CPU.
    #[inline]
    pub fn apply(&mut self, decision: Decision, now: Instant) -> bool {
        let (job, stage) = match decision {
            Decision::Wait { .. } => return true,
            Decision::Lose { job } => (job, Stage::Lost),
            Decision::Promote { job } if self.staged => return self.promote(job, now),
            Decision::Promote { job } => (job, Stage::Urgent),
            Decision::Assign { job, cpu } | Decision::Preempt { job, cpu, .. } => {
                let known = self.slot(job).is_some() && self.cpus.contains(cpu);
                if known {
                    if let Decision::Preempt { victim, reason: Reason::Overload, .. } = decision {
                        self.set_stage(victim, Stage::Lost);
                    }
                    self.usable.insert(cpu);
                    self.seat(job, cpu, now);
                }
                return known;
            }
        };
        self.set_stage(job, stage);
        self.slot(job).is_some()
    }

    fn set_stage(&mut self, id: usize, stage: Stage) {
        self.amend(id, |slot| {
            slot.progress.stage = stage;
            slot.claim.standing = slot.progress.standing();
        });
    }

    fn may_lose(&self, id: usize) -> bool {
        let waits =
            |slot: &Slot| slot.place == Place::Waiting && slot.progress.stage != Stage::Lost;
        if self.staged { self.slot(id).is_some_and(waits) } else { self.waits_as_normal(id) }
    }

    /// A standing changes once at most, so faulty rules cannot change one for ever.
    fn waits_as_normal(&self, id: usize) -> bool {
        self.standing(id) == Some(Standing::Normal) && self.cpu_of(id).is_none()
    }

    /// Offers each waiting job in turn the CPUs that it may use. A job whose CPUs have all been
    /// refused to jobs ahead of it is passed over, so without affinity only the head is asked.
    #[inline]
    fn walk(&self, view: &View, mut alarm: Instant) -> Decision {
        let mut seen = CpuSet::EMPTY;
        let mut next = self.queue.head();
        while let Some(job) = next {
            let mine = self.slots[job.id].cpus & self.usable;
            if !mine.is_subset(&seen) {
                if let Some(decision) = self.patient_job_first(job, mine) {
                    return decision;
                }
                match self.offer(job, mine, view) {
                    Ok(decision) => return decision,
                    Err(_) if self.goes_ahead_in_lane(job.id) => {
                        return Decision::Promote { job: job.id };
                    }
                    Err(Ruling::Wait(until)) => {
                        alarm = alarm.min(until.unwrap_or(Instant::NEVER));
                        seen = seen | mine;
                        if self.nobody_waits_outside(&seen) {
                            break;
                        }
                    }
                    Err(_) => {}
                }
            }
            next = self.queue.after(job.id);
        }
        let soonest = Instant(view.now.0 + 1);
        Decision::Wait { until: (alarm != Instant::NEVER).then_some(alarm.max(soonest)) }
    }

    /// Rule 2 of `llzl-plus`: a free CPU passes over an eager job for the first patient one, if that is
    /// due sooner. It would otherwise preempt before long.
    #[inline]
    fn patient_job_first(&self, job: &Claim, mine: CpuSet) -> Option<Decision> {
        let Slot { progress, terms, .. } = &self.slots[job.id];
        if matches!(progress.stage, Stage::Urgent | Stage::Patient) || !self.staged {
            return None;
        }
        let patient = self.queue.first_in_tier(Stage::Patient.tier())?;
        let cpu = self.free_cpu(patient, self.slots[patient.id].cpus & mine)?;
        (patient.deadline < progress.due(job, terms))
            .then_some(Decision::Assign { job: patient.id, cpu })
    }

    /// Offers a waiting job the CPUs `mine`. Gives the decision, or else the ruling that led to none.
    #[inline]
    fn offer(&self, job: &Claim, mine: CpuSet, view: &View) -> Result<Decision, Ruling> {
        if let Some(cpu) = self.free_cpu(job, mine) {
            return Ok(Decision::Assign { job: job.id, cpu });
        }
        match self.rules.contend(job, &Contest { view, cpus: &mine }) {
            ruling @ Ruling::Preempt { victim, reason } => {
                let cpu = self.cpu_of(victim).filter(|&cpu| mine.contains(cpu)).ok_or(ruling)?;
                Ok(Decision::Preempt { job: job.id, cpu, victim, reason })
            }
            Ruling::Lose(job) if self.may_lose(job) => Ok(Decision::Lose { job }),
            ruling => Err(ruling),
        }
    }

    /// Ends the walk early, even when a thousand jobs are pinned to one CPU and another is free.
    #[inline]
    fn nobody_waits_outside(&self, seen: &CpuSet) -> bool {
        let rest = self.usable - *seen;
        let unwanted = |cpu: usize| self.table[cpu].suitors == 0;
        rest.is_empty() || (self.confined == self.queue.len() && rest.iter().all(unwanted))
    }

    /// The best free CPU of `mine`. Each preference narrows the choice, unless it would leave none.
    #[inline]
    fn free_cpu(&self, job: &Claim, mine: CpuSet) -> Option<usize> {
        let narrow = |set: CpuSet, liked: CpuSet| {
            Some(set & liked).filter(|both| !both.is_empty()).unwrap_or(set)
        };
        let free = Some(mine & self.free).filter(|free| !free.is_empty())?;
        let quiet = narrow(free, self.quiet_cores);
        let warm = self.slots[job.id].last_cpu.filter(|&cpu| quiet.contains(cpu));
        warm.or_else(|| narrow(quiet, self.idle).lowest())
    }
}
