//! Decisions that the policy asks for, and that the trace has yet to show.

use super::scene::{Actor, Scene, placement, subject};
use super::{Kind, Violation};
use crate::policy::{Decision, Stage};
use crate::report::replay::Replay;
use crate::time::{Instant, Span};

/// One [`Debt`] for each domain.
pub struct Debts(Vec<Debt>);

#[derive(Debug, Clone, Copy)]
enum Debt {
    /// Nothing, at least until then.
    Clear { until: Instant },
    /// A decision about `job`. It is `closed` once reported, so that it is reported once.
    Owed { job: usize, since: Instant, closed: bool },
}

const NOTHING: Debt = Debt::Clear { until: Instant::NEVER };

impl Debts {
    pub fn new(domains: usize) -> Self {
        Self(vec![NOTHING; domains])
    }

    /// Asks the policy again, since something in `domain` has changed.
    pub fn review(&mut self, domain: usize, now: Instant, replay: &Replay) {
        let debt = &mut self.0[domain];
        let decision = replay.machines[domain].peek(now);
        let Some(job) = subject(decision) else {
            *debt = match decision {
                Decision::Wait { until: Some(until) } => Debt::Clear { until },
                _ => NOTHING,
            };
            return;
        };
        if !matches!(*debt, Debt::Owed { job: same, .. } if same == job) {
            *debt = Debt::Owed { job, since: now, closed: false };
        }
    }

    /// The next decision that is more than `latency` late at `now`.
    pub fn overdue(
        &mut self,
        now: Instant,
        latency: Span,
        replay: &mut Replay,
    ) -> Option<Violation> {
        for domain in 0..self.0.len() {
            loop {
                match self.0[domain] {
                    Debt::Clear { until } if until < now => self.review(domain, until, replay),
                    Debt::Owed { job, since, closed: false } if since + latency < now => {
                        let violation = self.collect(domain, job, since, latency, replay);
                        if violation.is_some() {
                            return violation;
                        }
                    }
                    _ => break,
                }
            }
        }
        None
    }

    /// Calls in a debt whose time is up.
    fn collect(
        &mut self,
        domain: usize,
        job: usize,
        since: Instant,
        latency: Span,
        replay: &mut Replay,
    ) -> Option<Violation> {
        let due = since + latency;
        let decision = replay.machines[domain].peek(due);
        if subject(decision) != Some(job) {
            self.review(domain, due, replay);
            return None;
        }
        self.0[domain] = Debt::Owed { job, since, closed: true };
        if !beyond_doubt(job, domain, due, latency, replay) {
            return None;
        }
        let Some((_, cpu)) = placement(decision) else {
            // A change of standing moves no job, so the scheduler may leave it until it matters.
            replay.machines[domain].apply(decision, due);
            self.0[domain] = NOTHING;
            self.review(domain, due, replay);
            return None;
        };
        let laxity = |id| replay.machines[domain].job(id, since).map(|job| job.laxity(since));
        let (kind, failure) = match decision {
            Decision::Preempt { victim, .. } => {
                let (policy, name) = (replay.policy, &replay.threads[victim].name);
                let victim = format!("{name} (laxity {}) on CPU {cpu}", laxity(victim)?);
                (Kind::MissingPreemption, format!("; under {policy} it preempts {victim}"))
            }
            _ => (Kind::IdleCpu, format!(" while CPU {cpu} was idle or ran untagged work")),
        };
        let detail = format!("waited at laxity {}{failure}", laxity(job)?);
        Some(Violation::of(kind, since, &replay.threads[job], Some(cpu), detail))
    }
}

/// Whether `job` is next even if the running jobs' accounts are off by `latency`. Waiting cannot
/// settle that, since a running job's laxity stays as it is.
fn beyond_doubt(job: usize, domain: usize, now: Instant, latency: Span, replay: &Replay) -> bool {
    if latency == Span::ZERO {
        return true;
    }
    let scene = Scene::capture(replay, domain, job, now);
    [latency, -latency].into_iter().all(|error| {
        let adjust = |actor: &mut Actor| {
            if actor.cpu.is_some() {
                let error = if error > Span::ZERO { error + actor.spared } else { error };
                actor.job.remaining = (actor.job.remaining + error).max(Span::ZERO);
            }
        };
        scene.play(adjust).next().and_then(subject) == Some(job)
    }) && {
        // A preempted job keeps its place from before its last charge, so a near tie may go either way.
        let sooner = |actor: &mut Actor| {
            if actor.cpu.is_none() && actor.job.id != job && actor.progress.stage == Stage::Patient
            {
                actor.job.deadline -= latency / 4;
            }
        };
        scene.play(sooner).any(|decision| subject(decision) == Some(job))
    }
}
