//! The naive model's `llzl-plus`. It counts the time that each job has waited, where the policy works
//! with laxities and alarms. Only the packing into lanes is shared.

use super::naive::{Job, Model};
use crate::policy::Stage::{Eager, Late, Lost, Patient, Urgent};
use crate::policy::allowance::Leg;

/// What came of offering a job its CPUs.
enum Offer {
    Changed,
    /// It waits, and so do those behind it.
    Refused,
    Passed,
}

fn tie_break(job: &Job) -> (i64, i64, usize) {
    (job.deadline, job.release, job.task)
}

impl Model<'_> {
    fn ran(&self, job: &Job) -> i64 {
        self.tasks[job.task].wcet.0 - job.remaining
    }

    fn waited(&self, job: &Job) -> i64 {
        self.now - job.release - self.ran(job)
    }

    fn allowance(&self, job: &Job) -> i64 {
        let task = &self.tasks[job.task];
        let whole = (task.deadline.0 - task.wcet.0 - self.margin).max(0);
        let earned = match task.period {
            None => whole,
            Some(_) if job.is_wary => 0,
            Some(_) => whole - whole / 16,
        };
        earned.min(self.grants[job.task].limit.0)
    }

    /// How much longer a patient job may wait.
    fn patience(&self, job: &Job) -> i64 {
        (self.allowance(job) - self.waited(job)).min(self.laxity(job) - self.margin)
    }

    fn leg(&self, job: &Job) -> Option<Leg> {
        self.grants[job.task].legs.into_iter().flatten().find(|leg| self.ran(job) < leg.budget.0)
    }

    fn lane_deadline(&self, job: &Job) -> Option<i64> {
        self.leg(job).map(|leg| job.release + leg.deadline.0)
    }

    fn due(&self, job: &Job) -> i64 {
        job.deadline + if job.stage == Lost { self.grants[job.task].period.0 } else { 0 }
    }

    fn entitled_in(&self, lane: usize) -> Option<Job> {
        let is_there =
            |job: &&Job| job.in_lane && self.leg(job).is_some_and(|leg| leg.lane == lane);
        let there = self.jobs.iter().filter(is_there);
        there.min_by_key(|job| (self.lane_deadline(job), tie_break(job))).copied()
    }

    fn is_entitled(&self, job: &Job) -> bool {
        (0..self.cpus).filter_map(|lane| self.entitled_in(lane)).any(|it| it.task == job.task)
    }

    fn goes_ahead(&self, job: &Job) -> bool {
        let first = self.leg(job).and_then(|leg| self.entitled_in(leg.lane));
        let is_sooner = first.is_some_and(|it| self.lane_deadline(job) < self.lane_deadline(&it));
        is_sooner && !job.in_lane && job.stage != Patient
    }

    fn queue(&self) -> Vec<Job> {
        let mut jobs = Vec::from_iter(self.jobs.iter().filter(|job| job.cpu.is_none()).copied());
        jobs.sort_by_key(|job| {
            let rank = match job.stage {
                Urgent => (0, job.deadline),
                Eager | Late | Lost => (1, self.due(job)),
                Patient => (2, self.patience(job)),
            };
            (rank, tie_break(job))
        });
        jobs
    }

    /// The job as far on as its waiting has brought it.
    fn advanced(&self, job: &Job) -> Job {
        let stage = match job.stage {
            Late | Lost => job.stage,
            _ if self.laxity(job) < -self.margin => Late,
            _ if self.laxity(job) <= self.margin => Urgent,
            Patient if self.waited(job) >= self.allowance(job) => Eager,
            stage => stage,
        };
        let enters = self.leg(job).is_some_and(|leg| self.waited(job) >= leg.allowance.0);
        let mut next = *job;
        (next.stage, next.in_lane) = (stage, job.in_lane || enters);
        next
    }

    fn promote(&mut self, job: &Job) {
        let is_wary = if job.in_lane { job.is_wary } else { self.is_wary(job.task) };
        let mut next = *job;
        next.is_wary = is_wary;
        next = self.advanced(&next);
        next.in_lane |= next.stage == job.stage && self.goes_ahead(job);
        (*self.job(job.task), self.stirred) = (next, true);
    }

    /// Moves a running job to its second lane, if it has just finished its first leg.
    pub fn change_leg(&mut self, job: &Job) {
        if let [Some(first), Some(_)] = self.grants[job.task].legs
            && self.ran(job) == first.budget.0
        {
            (self.job(job.task).in_lane, self.job(job.task).is_wary) =
                (false, self.is_wary(job.task));
            let job = *self.job(job.task);
            (*self.job(job.task), self.stirred) = (self.advanced(&job), true);
        }
    }

    /// The job to give up, if more is owed by `job`'s deadline than the CPUs `mine` can do.
    fn given_up(&self, job: &Job, mine: &[usize]) -> Option<Job> {
        let window = job.deadline - self.now + self.margin;
        let owed = |other: &Job| match other.stage {
            Lost => 0,
            _ => (other.remaining - (other.deadline - job.deadline).max(0)).min(window).max(0),
        };
        let mut debtors = self.running_on(mine);
        debtors.extend(self.queue().into_iter().take(16));
        debtors.retain(|it| owed(it) > 0 && self.cpus_of(it).iter().all(|cpu| mine.contains(cpu)));
        let overloaded = debtors.iter().map(owed).sum::<i64>() > window * mine.len() as i64;
        let applies = self.leg(job).is_none() && matches!(job.stage, Eager | Urgent);
        debtors.retain(|it| overloaded && applies && self.leg(it).is_none());
        let burden = |it: &Job| (owed(it) + self.grants[it.task].period.0 / 4, tie_break(it));
        debtors.into_iter().max_by_key(burden)
    }

    fn offer(&mut self, job: &Job) -> Offer {
        let mine = self.cpus_of(job);
        if let Some(cpu) = self.free_cpu(job, &mine) {
            self.seat(job, cpu);
            return Offer::Changed;
        }
        let can_wait = |it: &Job| matches!(it.stage, Late | Lost) || self.laxity(it) > self.margin;
        let is_later = |it: &Job| self.due(it) > self.due(job);
        let (entitled, others): (Vec<Job>, Vec<Job>) =
            self.running_on(&mine).into_iter().partition(|it| self.is_entitled(it));
        let last = others.into_iter().max_by_key(|it| (can_wait(it), self.due(it), tie_break(it)));
        let victim = if self.is_entitled(job) {
            last.or_else(|| self.running_on(&[self.leg(job)?.lane]).pop()).unwrap()
        } else if job.stage == Patient {
            let will_come =
                self.running_on(&mine).iter().any(|it| it.remaining <= self.patience(job));
            match last.filter(|it| !will_come && can_wait(it) && is_later(it)) {
                Some(victim) => victim,
                None => return Offer::Refused,
            }
        } else if let Some(loser) = self.given_up(job, &mine) {
            self.job(loser.task).stage = Lost;
            loser
        } else {
            match last.filter(|it| can_wait(it) && (job.stage == Urgent || is_later(it))) {
                Some(victim) => victim,
                None if entitled.iter().any(is_later) => return Offer::Passed,
                None => return Offer::Refused,
            }
        };
        if victim.cpu.is_some() {
            self.preempt(job, &victim);
        }
        Offer::Changed
    }

    /// The first patient job and a free CPU for it, if it is due before the eager `job`.
    fn overtaker(&self, job: &Job) -> Option<(Job, usize)> {
        let patient = self.queue().into_iter().find(|it| it.stage == Patient)?;
        let mut shared = self.cpus_of(job);
        shared.retain(|cpu| self.cpus_of(&patient).contains(cpu));
        let overtakes = !matches!(job.stage, Urgent | Patient) && patient.deadline < self.due(job);
        self.free_cpu(&patient, &shared).filter(|_| overtakes).map(|cpu| (patient, cpu))
    }

    /// Makes one change, if there is one to make. An overload is looked for only when something has
    /// happened, so nothing is decided at other ticks.
    pub fn step_in_lanes(&mut self) -> bool {
        let state = |job: &Job| (job.stage, job.in_lane);
        if let Some(job) = self.queue().iter().find(|it| state(it) != state(&self.advanced(it))) {
            self.promote(job);
            return true;
        }
        if !self.stirred {
            return false;
        }
        let mut entitled = (0..self.cpus).filter_map(|lane| self.entitled_in(lane));
        if let Some(job) = entitled.find(|job| job.cpu.is_none()) {
            return matches!(self.offer(&job), Offer::Changed);
        }
        let mut refused = Vec::new();
        for job in self.queue() {
            if self.cpus_of(&job).iter().all(|cpu| refused.contains(cpu)) {
                continue;
            }
            if let Some((patient, cpu)) = self.overtaker(&job) {
                self.seat(&patient, cpu);
                return true;
            }
            match self.offer(&job) {
                Offer::Changed => return true,
                _ if self.goes_ahead(&job) => {
                    self.promote(&job);
                    return true;
                }
                Offer::Refused => refused.extend(self.cpus_of(&job)),
                Offer::Passed => {}
            }
        }
        false
    }
}
