//! The simulator's steps as trace events, with the meanings that they have in a kernel's trace. But a
//! kernel can only infer where a job ends and whether it was late, and here that is known.

use std::collections::VecDeque;

use super::jobs::Arrival;
use crate::cpus::CpuSet;
use crate::policy::{Decision, Machine, Reason, Stage, Standing};
use crate::sys::books::Notes;
use crate::sys::bpf::Job;
use crate::tag::{Tag, Tid};
use crate::time::{Instant, Span};
use crate::trace::{Event, Record};
use crate::workload::Task;

pub(super) type Sink<'a> = &'a mut dyn FnMut(Record);

/// The thread id of the task with index `id`. Zero is the kernel's idle thread.
fn tid(id: usize) -> Tid {
    id as Tid + 1
}

pub(super) struct Tracer<'a> {
    sink: Sink<'a>,
    /// The `Start` of each job whose CPU is still switching to it, in order of time.
    starts: VecDeque<(usize, Record)>,
    /// By thread: what its last job used, if the trace has yet to show its end.
    unseen: Vec<Option<Span>>,
    /// By thread: whether the trace has the release of its job in hand.
    is_released: Vec<bool>,
}

impl<'a> Tracer<'a> {
    /// Begins with every task's tag and affinity.
    pub fn new(sink: Sink<'a>, tasks: &[Task], cpus: CpuSet) -> Self {
        let mut tracer = Self {
            sink,
            starts: VecDeque::new(),
            unseen: vec![None; tasks.len()],
            is_released: vec![false; tasks.len()],
        };
        for (id, task) in tasks.iter().enumerate() {
            let Task { wcet, deadline, period, .. } = *task;
            let tag = Tag { wcet, deadline, period: period.unwrap_or(deadline) };
            tracer.emit(Instant::ZERO, Event::Tag { tid: tid(id), name: task.name.clone(), tag });
            let cpus = task.cpus.unwrap_or(cpus) & cpus;
            tracer.emit(Instant::ZERO, Event::Affinity { tid: tid(id), cpus });
        }
        tracer
    }

    fn emit(&mut self, time: Instant, event: Event) {
        self.flush(time);
        (self.sink)(Record { time, event });
    }

    pub fn alarm(&mut self, now: Instant) {
        self.emit(now, Event::Timer { cpu: 0, lateness: Span::ZERO });
    }

    /// Records what the core has just done to `job`.
    pub fn change(&mut self, id: usize, job: &Job, notes: &Notes) {
        let (now, tid, used) = (Instant(notes.now), tid(id), Span(notes.used));
        let remaining = Span(job.budget.remaining);
        let (release, deadline) = (Instant(job.release), Instant(job.deadline));
        let is_replenished = notes.replenished != 0;
        let unseen = self.unseen[id].take_if(|_| is_replenished || notes.completed != 0);
        if notes.completed != 0 || unseen.is_some() {
            self.emit(now, Event::Complete { tid, used: unseen.unwrap_or(used) });
        }
        if is_replenished && !std::mem::replace(&mut self.is_released[id], true) {
            self.emit(now, Event::Release { tid, release, deadline, remaining });
        } else if is_replenished {
            self.emit(now, Event::Replenish { tid, release, deadline, used });
            self.emit(now, Event::Resume { tid, remaining });
        }
        if notes.overran != 0 {
            self.emit(now, Event::Overrun { tid, used: Span(job.budget.used) });
        }
        if notes.resumed != 0 {
            self.emit(now, Event::Resume { tid, remaining });
        }
        if notes.renewed != 0 {
            if job.progress().stage == Stage::Urgent {
                let laxity = Instant(job.deadline) - remaining - now;
                self.emit(now, Event::ZeroLaxity { tid, laxity });
            }
            self.terms(now, id, job);
        }
    }

    /// The thread has finished `job`. If it does not sleep, the core has yet to see that.
    pub fn finish(&mut self, id: usize, job: &Arrival) {
        (self.unseen[id], self.is_released[id]) = (Some(job.actual), false);
    }

    pub fn miss(&mut self, now: Instant, id: usize, lateness: Span) {
        self.is_released[id] = false;
        self.emit(now, Event::Miss { tid: tid(id), lateness });
    }

    pub fn terms(&mut self, now: Instant, id: usize, job: &Job) {
        self.emit(now, Event::Terms { tid: tid(id), terms: job.terms(), progress: job.progress() });
    }

    pub fn start(&mut self, time: Instant, id: usize, cpu: usize, job: &Job) {
        let event = Event::Start { tid: tid(id), cpu, remaining: Span(job.budget.remaining) };
        let place = self.starts.partition_point(|(_, start)| start.time <= time);
        self.starts.insert(place, (id, Record { time, event }));
    }

    /// A job that loses its CPU during the switch has neither a start nor a stop.
    pub fn stop(&mut self, now: Instant, id: usize, cpu: usize, job: &Job) {
        self.flush(now);
        let remaining = Span(job.budget.remaining);
        match self.starts.iter().position(|(starting, _)| *starting == id) {
            Some(index) => _ = self.starts.remove(index),
            None => self.emit(now, Event::Stop { tid: tid(id), cpu, remaining }),
        }
    }

    /// Records a decision that `machine` has just applied.
    pub fn decision(&mut self, now: Instant, decision: Decision, machine: &Machine) {
        let laxity = |id| machine.job(id, now).map_or(Span::ZERO, |job| job.laxity(now));
        let zero = |job| Event::ZeroLaxity { tid: tid(job), laxity: laxity(job) };
        let is_urgent = |job| machine.standing(job) == Some(Standing::Urgent);
        let event = match decision {
            Decision::Wait { .. } => return,
            Decision::Promote { job } if !is_urgent(job) => return,
            Decision::Promote { job } => zero(job),
            Decision::Lose { job } => Event::Lost { tid: tid(job), laxity: laxity(job) },
            Decision::Assign { job, cpu } => {
                Event::Assign { tid: tid(job), cpu, laxity: laxity(job) }
            }
            Decision::Preempt { job, cpu, victim, reason } => {
                let announced = is_urgent(job) || machine.keeps_allowances();
                if !announced && reason != Reason::Priority && laxity(job) <= machine.margin() {
                    self.emit(now, zero(job));
                }
                let (laxity, victim_laxity) = (laxity(job), laxity(victim));
                let (tid, victim) = (tid(job), tid(victim));
                Event::Preempt { tid, cpu, laxity, victim, victim_laxity, reason }
            }
        };
        self.emit(now, event);
    }

    fn flush(&mut self, now: Instant) {
        while self.starts.front().is_some_and(|(_, start)| start.time <= now)
            && let Some((_, start)) = self.starts.pop_front()
        {
            (self.sink)(start);
        }
    }
}
