//! What a reader must know to begin in the middle of a trace: the tags, the jobs and the CPUs.

use std::collections::BTreeMap;

use super::{Event, Holder, Record};
use crate::cpus::CpuSet;
use crate::policy::Reason;
use crate::tag::Tid;
use crate::time::{Instant, Span};

#[derive(Default)]
pub struct Scene {
    threads: BTreeMap<Tid, Thread>,
    withheld: BTreeMap<usize, Holder>,
    /// The thread to which each CPU was last given.
    given: BTreeMap<usize, Tid>,
}

#[derive(Default)]
struct Thread {
    tag: Option<Event>,
    affinity: Option<Event>,
    job: Option<Job>,
}

#[derive(Default)]
struct Job {
    release: Instant,
    deadline: Instant,
    /// As of its last start or stop.
    remaining: Span,
    terms: Option<Event>,
    /// Its latest dates, and all that it had used before those.
    replenished: Option<(Instant, Instant, Span)>,
    /// It is not known to be just one job that has not missed.
    unclear: bool,
    lost: bool,
    lock: Option<Event>,
    /// The `Complete` or `Overrun` with which it left the policy's sight.
    left: Option<Event>,
    given: Option<usize>,
    started: Option<(usize, Instant)>,
}

impl Scene {
    fn job(&mut self, tid: Tid) -> Option<&mut Job> {
        self.threads.get_mut(&tid)?.job.as_mut()
    }

    pub fn apply(&mut self, Record { time, event }: &Record) {
        match *event {
            Event::Tag { tid, .. } => {
                self.threads.entry(tid).or_default().tag = Some(event.clone())
            }
            Event::Affinity { tid, .. } => {
                self.threads.entry(tid).or_default().affinity = Some(event.clone());
            }
            Event::Untag { tid } => _ = self.threads.remove(&tid),
            Event::Release { tid, release, deadline, remaining } => {
                let job = Job { release, deadline, remaining, ..Job::default() };
                self.threads.entry(tid).or_default().job = Some(job);
            }
            // The jobs before are left out, and a reader cannot tell when those end.
            Event::Behind { tid, jobs, .. } => {
                if let Some(Thread { tag: Some(Event::Tag { tag, .. }), job: Some(job), .. }) =
                    self.threads.get_mut(&tid)
                {
                    let time = tag.period * jobs.cast_signed();
                    (job.release, job.deadline, job.unclear) =
                        (job.release + time, job.deadline + time, true);
                    job.replenished.iter_mut().for_each(|last| last.2 = Span::ZERO);
                }
            }
            Event::Withhold { cpu, holder } => {
                self.withheld.insert(cpu, holder);
                let tid = self.given.remove(&cpu);
                tid.and_then(|tid| self.job(tid)?.given.take_if(|given| *given == cpu));
            }
            Event::Assign { tid, cpu, .. } | Event::Preempt { tid, cpu, .. } => {
                self.given.insert(cpu, tid);
            }
            Event::Restore { cpu } => _ = self.withheld.remove(&cpu),
            // A reload gives every tag again.
            Event::Dropped { count: 0 } => *self = Self::default(),
            Event::Dropped { .. } => {
                self.threads.values_mut().for_each(|thread| thread.job = None);
                self.withheld.clear();
            }
            _ => {}
        }
        if let Event::Preempt { victim, reason, .. } = *event
            && let Some(victim) = self.job(victim)
        {
            (victim.given, victim.lost) = (None, victim.lost || reason == Reason::Overload);
        }
        if let Some(job) = event.tid().and_then(|tid| self.job(tid)) {
            job.apply(event, *time);
        }
    }

    /// Events, all at `time`, that bring a reader to this state on a machine with `cpus`.
    pub fn tell(&self, time: Instant, cpus: CpuSet, mut write: impl FnMut(Event)) {
        for Thread { tag, affinity, .. } in self.threads.values() {
            tag.iter().chain(affinity).cloned().for_each(&mut write);
        }
        // What follows was decided long ago, so the audit must not judge it.
        write(Event::Dropped { count: 0 });
        for cpu in cpus.iter() {
            let withhold = |&holder| Event::Withhold { cpu, holder };
            write(self.withheld.get(&cpu).map_or(Event::Restore { cpu }, withhold));
        }
        for (&tid, thread) in &self.threads {
            thread.job.iter().for_each(|job| job.tell(tid, time, &mut write));
        }
    }
}

impl Job {
    fn apply(&mut self, event: &Event, now: Instant) {
        match *event {
            Event::Assign { cpu, .. } | Event::Preempt { cpu, .. } => self.given = Some(cpu),
            Event::Lost { .. } => self.lost = true,
            Event::Replenish { release, deadline, used, .. } => {
                let before = self.replenished.map_or(Span::ZERO, |last| last.2);
                (self.replenished, self.lost) = (Some((release, deadline, before + used)), false);
            }
            Event::Unclear { holds, .. } => self.unclear = holds,
            Event::Terms { .. } => (self.terms, self.lost) = (Some(event.clone()), false),
            Event::Blocked { .. } => self.lock = Some(event.clone()),
            Event::Woken { .. } => self.lock = None,
            Event::Start { cpu, remaining, .. } => {
                (self.started, self.remaining) = (Some((cpu, now)), remaining);
            }
            Event::Stop { remaining, .. } => (self.started, self.remaining) = (None, remaining),
            Event::Complete { .. } | Event::Overrun { .. } => {
                (self.left, self.given, self.started) = (Some(event.clone()), None, None);
            }
            Event::Resume { remaining, .. } => (self.left, self.remaining) = (None, remaining),
            _ => {}
        }
    }

    fn tell(&self, tid: Tid, time: Instant, write: impl FnMut(Event)) {
        let Self { release, deadline, .. } = *self;
        let remaining = self.remaining - self.started.map_or(Span::ZERO, |(_, at)| time - at);
        let laxity = self.replenished.map_or(deadline, |last| last.1) - remaining - time;
        let replenish =
            |(release, deadline, used)| Event::Replenish { tid, release, deadline, used };
        let events = [
            Some(Event::Release { tid, release, deadline, remaining }),
            self.replenished.map(replenish),
            self.replenished.map(|_| Event::Resume { tid, remaining }),
            self.unclear.then_some(Event::Unclear { tid, holds: true }),
            self.terms.clone(),
            self.lost.then_some(Event::Lost { tid, laxity }),
            self.left.clone(),
            self.lock.clone(),
            self.given.map(|cpu| Event::Assign { tid, cpu, laxity }),
            self.started.map(|(cpu, _)| Event::Start { tid, cpu, remaining }),
        ];
        events.into_iter().flatten().for_each(write);
    }
}
