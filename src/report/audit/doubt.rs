//! Decisions that the policy did not expect.
//!
//! Such a decision gets the benefit of two doubts, each as wide as the latency. Another job or CPU
//! that changed that close to it may have changed before or after, so it does not count against
//! it. And each account may be off by that much, either way. The decision is a violation only if
//! the policy still would not make it.

use super::scene::{self, Actor, Scene, placement};
use super::{Kind, Violation};
use crate::cpus::CpuSet;
use crate::policy::Decision;
use crate::report::replay::Replay;
use crate::time::{Instant, Span};
use crate::trace::{Event, Record};

pub struct Doubt {
    pub time: Instant,
    job: usize,
    domain: usize,
    deed: Deed,
    scene: Scene,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Deed {
    Took { cpu: usize },
    Preempted { cpu: usize, victim: usize },
    Lost,
}

/// An error in the running jobs' accounts that could explain a choice of victim.
#[derive(Clone, Copy)]
enum Slant {
    None,
    /// The victim had more laxity than the trace says.
    LaxVictim,
    /// All had less laxity, and the victim had more work left.
    Overload,
}

impl Doubt {
    /// A doubt about the decision in `record`, unless it is just what the policy would decide.
    pub fn raise(record: &Record, replay: &Replay) -> Option<Self> {
        let (time, job) = (record.time, replay.id(record.event.tid()?)?);
        let domain = replay.threads[job].domain;
        let machine = &replay.machines[domain];
        let expected = machine.peek(time);
        let deed = match record.event {
            Event::Assign { cpu, .. } => Deed::Took { cpu },
            // If the victim has only just left, there is no telling how it stood.
            Event::Preempt { cpu, .. } => Deed::Preempted { cpu, victim: replay.occupant(cpu)? },
            _ => Deed::Lost,
        };
        let agreed = match (deed, expected) {
            // Any free CPU will do.
            (Deed::Took { .. }, Decision::Assign { job: next, .. }) => next == job,
            (Deed::Preempted { cpu, .. }, _) => placement(expected) == Some((job, cpu)),
            (Deed::Lost, _) => expected == Decision::Lose { job },
            _ => false,
        };
        let scene = (!agreed).then(|| Scene::capture(machine, replay.policy, job, time))?;
        Some(Self { time, job, domain, deed, scene })
    }

    /// Judges the decision, once `replay` has seen every record within `latency` of it.
    pub fn verdict(&self, replay: &Replay, latency: Span) -> Option<Violation> {
        let laxity = self.scene.actor(self.job)?.job.laxity(self.time);
        let scene = self.settled_scene(replay, latency);
        let describe = |id: usize| {
            let laxity = scene.actor(id).map_or(Span::ZERO, |actor| actor.job.laxity(self.time));
            format!("{} (laxity {laxity})", replay.threads[id].name)
        };
        let (cpu, did) = match self.deed {
            Deed::Took { cpu } => (Some(cpu), format!("took CPU {cpu}")),
            Deed::Preempted { cpu, victim } => {
                (Some(cpu), format!("preempted {} on CPU {cpu}", describe(victim)))
            }
            Deed::Lost => (None, "was ranked as lost".into()),
        };
        let (kind, instead) = match self.objection(&scene, latency)? {
            Some(Decision::Preempt { job, victim, .. }) if job == self.job => {
                (Kind::WrongVictim, format!("the victim should have been {}", describe(victim)))
            }
            Some(Decision::Assign { job, cpu }) if job == self.job => {
                (Kind::NeedlessPreemption, format!("CPU {cpu} was free"))
            }
            Some(Decision::Assign { job, .. } | Decision::Preempt { job, .. }) => {
                (Kind::WrongJob, format!("{} came first", describe(job)))
            }
            _ if self.deed == Deed::Lost => (Kind::NeedlessLoss, "it was not".into()),
            _ => (Kind::NeedlessPreemption, "it should have waited".into()),
        };
        let detail = format!("{did} at laxity {laxity}; under {} {instead}", replay.policy);
        Some(Violation::of(kind, self.time, &replay.threads[self.job], cpu, detail))
    }

    /// The scene, with whatever changed close to the decision set in the decision's favour.
    fn settled_scene(&self, replay: &Replay, latency: Span) -> Scene {
        let close = |changed: Instant| changed > self.time - latency && latency > Span::ZERO;
        let mut scene = self.scene.clone();
        let settled = scene.usable.iter().filter(|&cpu| !close(replay.cpus[cpu].changed));
        scene.usable = match self.deed {
            Deed::Took { cpu } => CpuSet::from_iter([cpu]),
            Deed::Preempted { cpu, .. } => settled.chain([cpu]).collect(),
            Deed::Lost => CpuSet::EMPTY,
        };
        let unsettled = |id: usize| id != self.job && close(replay.threads[id].changed);
        let usable = scene.usable;
        scene.actors.retain_mut(|actor| {
            let seated = actor.cpu.is_some_and(|cpu| usable.contains(cpu));
            let keep = seated || actor.cpu.is_none() || unsettled(actor.job.id);
            if !seated && unsettled(actor.job.id) {
                *actor = actor.bystander();
            }
            keep
        });
        let arrivals = scene::waiting(&replay.machines[self.domain])
            .filter(|actor| unsettled(actor.job.id) && self.scene.actor(actor.job.id).is_none());
        scene.actors.extend(arrivals.map(Actor::bystander));
        if self.deed == Deed::Lost {
            scene.actors.retain(|actor| actor.job.id == self.job);
        }
        scene
    }

    /// `None` if some error within `latency` makes the policy agree. Otherwise what the policy does
    /// instead with the job or its CPU, if anything.
    fn objection(&self, scene: &Scene, latency: Span) -> Option<Option<Decision>> {
        let exact = latency == Span::ZERO;
        let slants = [Slant::None, Slant::LaxVictim, Slant::Overload];
        let shifts = [Span::ZERO, -latency, latency];
        let errors = shifts.into_iter().flat_map(|shift| slants.map(|slant| (shift, slant)));
        let mut instead = None;
        for (shift, slant) in errors.take(if exact { 1 } else { usize::MAX }) {
            let mut decisions = scene.play(|actor| self.adjust(actor, shift, slant, latency));
            let wanted = match self.deed {
                Deed::Took { cpu } | Deed::Preempted { cpu, .. } => cpu,
                Deed::Lost if decisions.any(|d| d == Decision::Lose { job: self.job }) => {
                    return None;
                }
                Deed::Lost => continue,
            };
            let concerns = |(job, cpu)| job == self.job || cpu == wanted;
            let decision = decisions.find(|&decision| placement(decision).is_some_and(concerns));
            if decision.and_then(placement) == Some((self.job, wanted)) {
                return None;
            }
            instead = instead.or(decision);
        }
        Some(instead)
    }

    fn adjust(&self, actor: &mut Actor, shift: Span, slant: Slant, latency: Span) {
        let is_victim =
            matches!(self.deed, Deed::Preempted { victim, .. } if victim == actor.job.id);
        let job = &mut actor.job;
        match slant {
            _ if job.id == self.job => job.deadline += shift,
            Slant::LaxVictim if is_victim => job.deadline += latency,
            Slant::Overload if is_victim => job.remaining += latency,
            Slant::Overload if actor.cpu.is_some() => job.deadline -= latency,
            _ => {}
        }
    }
}
