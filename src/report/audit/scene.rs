//! A copy of one domain at one instant, on which to ask the policy "what if?".

use crate::cpus::CpuSet;
use crate::policy::{Decision, Job, Machine, Policy, Progress, Terms};
use crate::report::replay::{Replay, rules};
use crate::time::{Instant, Span};

/// A scene copies this many waiting jobs, so that its cost is bounded however long the queue.
const MOST_WAITING: usize = 1024;

/// Interrupts are taken to have had up to one part in this many of a job's stay on a CPU.
const INTERRUPTED: i64 = 100;

#[derive(Debug, Clone, Copy)]
pub struct Actor {
    pub job: Job,
    pub terms: Terms,
    pub progress: Progress,
    /// `None` while it waits.
    pub cpu: Option<usize>,
    /// How much more work it may have left. The trace tells of interrupts only when a job stops.
    pub spared: Span,
}

#[derive(Debug, Clone)]
pub struct Scene {
    pub now: Instant,
    /// The CPUs that jobs may use.
    pub usable: CpuSet,
    pub actors: Vec<Actor>,
    cpus: CpuSet,
    policy: Policy,
    margin: Span,
}

impl Actor {
    pub fn of(machine: &Machine, job: Job) -> Self {
        let terms = machine.terms(job.id).unwrap_or_default();
        let progress = machine.progress(job.id).unwrap_or_default();
        Self { job, terms, progress, cpu: machine.cpu_of(job.id), spared: Span::ZERO }
    }

    /// The same job as one that adds to the queue's work but contends for no CPU.
    pub fn bystander(self) -> Self {
        Self { job: Job { cpus: CpuSet::EMPTY, ..self.job }, cpu: None, ..self }
    }
}

/// The waiting jobs that a scene has room for.
pub fn waiting(machine: &Machine) -> impl Iterator<Item = Actor> {
    machine.waiting().take(MOST_WAITING).map(|job| Actor::of(machine, job))
}

impl Scene {
    /// A domain at `now`. The job `lead` is there however far back it waits.
    pub fn capture(replay: &Replay, domain: usize, lead: usize, now: Instant) -> Self {
        let (machine, policy) = (&replay.machines[domain], replay.policy);
        let spared = |job: &Job| (now - replay.threads[job.id].since).max(Span::ZERO) / INTERRUPTED;
        let running = machine.cpus().iter().filter_map(|cpu| machine.job_on(cpu, now));
        let running = running.map(|job| Actor { spared: spared(&job), ..Actor::of(machine, job) });
        let others = waiting(machine).chain(running).filter(|actor| actor.job.id != lead);
        let actors = others.chain(machine.job(lead, now).map(|job| Actor::of(machine, job)));
        let usable = machine.cpus() - machine.withheld();
        Self {
            now,
            usable,
            actors: actors.collect(),
            cpus: machine.cpus(),
            policy,
            margin: machine.margin(),
        }
    }

    pub fn actor(&self, id: usize) -> Option<&Actor> {
        self.actors.iter().find(|actor| actor.job.id == id)
    }

    /// What the policy decides, step by step until it waits, once `adjust` has altered each job.
    pub fn play(&self, adjust: impl Fn(&mut Actor)) -> impl Iterator<Item = Decision> {
        // The machine's tables are as long as its largest id, so jobs are numbered afresh.
        let mut cast: Vec<Actor> = self.actors.clone();
        cast.sort_by_key(|actor| actor.job.id);
        cast.iter_mut().for_each(adjust);
        let mut machine = Machine::with_rules(rules(self.policy), self.cpus, self.margin);
        (self.cpus - self.usable).iter().for_each(|cpu| _ = machine.withhold(cpu, self.now));
        machine.reserve(cast.len());
        for (job, actor) in cast.iter().enumerate() {
            machine.release_on(Job { id: job, ..actor.job }, actor.terms, self.now);
            if actor.progress != Progress::default() {
                machine.set_progress(job, actor.progress);
            }
            if let Some(cpu) = actor.cpu {
                machine.apply(Decision::Assign { job, cpu }, self.now);
            }
        }
        let (now, id) = (self.now, move |index: usize| cast[index].job.id);
        std::iter::from_fn(move || match machine.decide(now) {
            Decision::Wait { .. } => None,
            Decision::Lose { job } => Some(Decision::Lose { job: id(job) }),
            Decision::Promote { job } => Some(Decision::Promote { job: id(job) }),
            Decision::Assign { job, cpu } => Some(Decision::Assign { job: id(job), cpu }),
            Decision::Preempt { job, cpu, victim, reason } => {
                Some(Decision::Preempt { job: id(job), cpu, victim: id(victim), reason })
            }
        })
    }
}

/// The job and the CPU of a decision that joins the two.
pub fn placement(decision: Decision) -> Option<(usize, usize)> {
    match decision {
        Decision::Assign { job, cpu } | Decision::Preempt { job, cpu, .. } => Some((job, cpu)),
        _ => None,
    }
}

/// The job that a decision is about.
pub fn subject(decision: Decision) -> Option<usize> {
    match decision {
        Decision::Lose { job } | Decision::Promote { job } => Some(job),
        _ => placement(decision).map(|(job, _)| job),
    }
}
