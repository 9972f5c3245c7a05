//! Decisions that the policy did not expect.
//!
//! Such a decision gets the benefit of two doubts, each as wide as the latency. Another job or CPU
//! that changed that close to it may have changed before or after, so it does not count against
//! it. And each account may be off by that much, either way. The decision is a violation only if
//! the policy still would not make it.

use super::scene::{self, Actor, Scene, placement, subject};
use super::{Kind, Violation};
use crate::cpus::CpuSet;
use crate::policy::{Decision, Reason};
use crate::report::replay::Replay;
use crate::time::{Instant, Span};
use crate::trace::{Event, Record};

pub struct Doubt {
    pub time: Instant,
    job: usize,
    domain: usize,
    /// What the trace says was decided.
    deed: Decision,
    scene: Scene,
}

/// An error in other jobs' accounts that could explain a decision.
#[derive(Clone, Copy)]
enum Slant {
    None,
    /// The victim had more laxity than the trace says.
    LaxVictim,
    /// All had less laxity, and the victim had more work left.
    Overload,
    /// Running jobs had lost time to interrupts.
    Interrupted,
    /// This waiting job had more laxity, so that another stood ahead of it.
    LaxRival(usize),
}

fn gives_up(decision: Decision) -> bool {
    matches!(decision, Decision::Lose { .. } | Decision::Preempt { reason: Reason::Overload, .. })
}

/// Whether two decisions come to the same. Any free CPU is as good as another.
fn agree(a: Decision, b: Decision) -> bool {
    match (a, b) {
        (Decision::Assign { .. }, Decision::Assign { .. }) => subject(a) == subject(b),
        (Decision::Preempt { .. }, Decision::Preempt { .. }) => {
            placement(a) == placement(b) && gives_up(a) == gives_up(b)
        }
        _ => a == b,
    }
}

/// What became of a doubt.
pub enum Verdict {
    Cleared,
    /// It turns on CPUs that changed too close to it.
    Unjudged,
    Upheld(Violation),
}

impl Doubt {
    /// A doubt about the decision in `record`, unless it is just what the policy would decide.
    pub fn raise(record: &Record, replay: &Replay) -> Option<Self> {
        let (time, job) = (record.time, replay.id(record.event.tid()?)?);
        let domain = replay.threads[job].domain;
        let machine = &replay.machines[domain];
        let deed = match record.event {
            Event::Assign { cpu, .. } => Decision::Assign { job, cpu },
            // If the victim has only just left, there is no telling how it stood.
            Event::Preempt { cpu, reason, .. } => {
                let reason = if replay.gives_up(reason) { reason } else { Reason::Priority };
                Decision::Preempt { job, cpu, victim: replay.occupant(cpu)?, reason }
            }
            _ => Decision::Lose { job },
        };
        let agreed = agree(deed, machine.peek(time));
        let scene = (!agreed).then(|| Scene::capture(replay, domain, job, time))?;
        Some(Self { time, job, domain, deed, scene })
    }

    fn cpu(&self) -> Option<usize> {
        placement(self.deed).map(|(_, cpu)| cpu)
    }

    /// Judges the decision, once `replay` has seen every record within `latency` of it.
    pub fn verdict(&self, replay: &Replay, latency: Span) -> Verdict {
        let close = |changed: Instant| changed > self.time - latency && latency > Span::ZERO;
        let unsettled = |id: usize| id != self.job && close(replay.threads[id].changed);
        let others = self.scene.usable.iter().filter(|&cpu| Some(cpu) != self.cpu());
        let shaken: CpuSet = others.filter(|&cpu| close(replay.cpus[cpu].changed)).collect();
        let (machine, mut whole) = (&replay.machines[self.domain], self.scene.clone());
        let arrivals = scene::waiting(machine)
            .filter(|actor| unsettled(actor.job.id) && self.scene.actor(actor.job.id).is_none());
        whole.actors.extend(arrivals.map(Actor::bystander));
        let settled = self.settle(&whole, shaken, unsettled);
        let Some(instead) = self.objection(&settled, latency) else { return Verdict::Cleared };
        // Even a bystander has a place in the queue, which one that was not yet heard of has not.
        let mut unheard = self.scene.clone();
        unheard.actors.retain(|actor| actor.cpu.is_some() || !unsettled(actor.job.id));
        // The job's own terms may be written just after a decision that rests on them.
        let may_revise = latency > Span::ZERO && machine.keeps_allowances();
        let latest = machine.terms(self.job).zip(machine.progress(self.job)).filter(|_| may_revise);
        let revised = latest.map(|(terms, progress)| {
            let mut scene = self.scene.clone();
            let own = scene.actors.iter_mut().filter(|actor| actor.job.id == self.job);
            own.for_each(|actor| (actor.terms, actor.progress) = (terms, progress));
            scene
        });
        let mut scenes = [&self.scene, &whole, &unheard].into_iter().chain(&revised);
        if scenes.any(|scene| self.objection(scene, latency).is_none()) {
            return Verdict::Cleared;
        }
        // Giving a job up weighs the work on every CPU, so none can be left out of the question.
        if gives_up(self.deed) && !shaken.is_empty() {
            return Verdict::Unjudged;
        }
        Verdict::Upheld(self.violation(instead, replay))
    }

    fn violation(&self, instead: Option<Decision>, replay: &Replay) -> Violation {
        let laxity =
            |id| self.scene.actor(id).map_or(Span::ZERO, |actor| actor.job.laxity(self.time));
        let describe = |id: usize| format!("{} (laxity {})", replay.threads[id].name, laxity(id));
        let did = match self.deed {
            Decision::Assign { cpu, .. } => format!("took CPU {cpu}"),
            Decision::Preempt { cpu, victim, .. } => {
                format!("preempted {} on CPU {cpu}", describe(victim))
            }
            _ => "was ranked as lost".into(),
        };
        let (kind, instead) = match instead {
            _ if matches!(self.deed, Decision::Lose { .. }) => {
                (Kind::NeedlessLoss, "it was not".into())
            }
            Some(Decision::Preempt { job, cpu, .. })
                if (job, Some(cpu)) == (self.job, self.cpu()) =>
            {
                (Kind::NeedlessLoss, "the victim's standing should differ".into())
            }
            Some(Decision::Preempt { job, victim, .. }) if job == self.job => {
                (Kind::WrongVictim, format!("the victim should have been {}", describe(victim)))
            }
            Some(Decision::Assign { job, cpu }) if job == self.job => {
                (Kind::NeedlessPreemption, format!("CPU {cpu} was free"))
            }
            Some(Decision::Assign { job, .. } | Decision::Preempt { job, .. }) => {
                (Kind::WrongJob, format!("{} came first", describe(job)))
            }
            _ => (Kind::NeedlessPreemption, "it should have waited".into()),
        };
        let detail =
            format!("{did} at laxity {}; under {} {instead}", laxity(self.job), replay.policy);
        Violation::of(kind, self.time, &replay.threads[self.job], self.cpu(), detail)
    }

    /// `whole` without the `shaken` CPUs, and with no `unsettled` job contending for the rest.
    fn settle(&self, whole: &Scene, shaken: CpuSet, unsettled: impl Fn(usize) -> bool) -> Scene {
        let mut scene = whole.clone();
        scene.usable = match self.deed {
            Decision::Preempt { .. } => scene.usable - shaken,
            _ => self.cpu().into_iter().collect(),
        };
        let usable = scene.usable;
        scene.actors.retain_mut(|actor| {
            let seated = actor.cpu.is_some_and(|cpu| usable.contains(cpu));
            if !seated && unsettled(actor.job.id) {
                *actor = actor.bystander();
            }
            seated || actor.cpu.is_none()
        });
        if matches!(self.deed, Decision::Lose { .. }) {
            scene.actors.retain(|actor| actor.job.id == self.job);
        }
        scene
    }

    /// `None` if some error within `latency` makes the policy agree. Otherwise what the policy does
    /// instead with the job or its CPU, if anything.
    fn objection(&self, scene: &Scene, latency: Span) -> Option<Option<Decision>> {
        let exact = latency == Span::ZERO;
        let slants = [Slant::None, Slant::LaxVictim, Slant::Overload, Slant::Interrupted];
        let shifts = [Span::ZERO, -latency, latency];
        let errors = shifts.into_iter().flat_map(|shift| slants.map(|slant| (shift, slant)));
        let outcome = |(shift, slant)| {
            let concerns = |&decision: &Decision| {
                let placed = |(job, cpu)| job == self.job || Some(cpu) == self.cpu();
                agree(self.deed, decision) || placement(decision).is_some_and(placed)
            };
            scene.play(|actor| self.adjust(actor, shift, slant, latency)).find(concerns)
        };
        let agrees = |decision: Option<_>| decision.is_some_and(|it| agree(self.deed, it));
        let mut instead = None;
        for decision in errors.take(if exact { 1 } else { usize::MAX }).map(outcome) {
            if agrees(decision) {
                return None;
            }
            instead = instead.or(decision);
        }
        let rival = instead.and_then(subject).map(Slant::LaxRival);
        (!agrees(rival.and_then(|slant| outcome((Span::ZERO, slant))))).then_some(instead)
    }

    fn adjust(&self, actor: &mut Actor, shift: Span, slant: Slant, latency: Span) {
        let is_victim =
            matches!(self.deed, Decision::Preempt { victim, .. } if victim == actor.job.id);
        let job = &mut actor.job;
        match slant {
            _ if job.id == self.job => job.deadline += shift,
            Slant::LaxVictim if is_victim => job.deadline += latency,
            Slant::LaxRival(rival) if rival == job.id => job.deadline += latency,
            Slant::Overload if is_victim => {
                job.deadline -= latency;
                job.remaining += latency;
            }
            Slant::Overload if actor.cpu.is_some() => job.deadline -= latency,
            Slant::Interrupted => job.remaining += actor.spared,
            _ => {}
        }
    }
}
