//! The simulator's steps as trace events, with the meanings that they have in a kernel's trace.

use std::collections::VecDeque;

use super::Sink;
use crate::cpus::CpuSet;
use crate::policy::{Decision, Machine, Progress, Reason, Standing, Terms};
use crate::tag::{Tag, Tid};
use crate::time::{Instant, Span};
use crate::trace::{Event, Record};
use crate::workload::Task;

/// The thread id of the task with index `id`. Zero is the kernel's idle thread.
pub(super) fn tid(id: usize) -> Tid {
    id as Tid + 1
}

pub(super) struct Tracer<'a> {
    sink: Sink<'a>,
    /// The `Start` of each job whose CPU is still switching to it, in order of time.
    starts: VecDeque<(usize, Record)>,
}

impl<'a> Tracer<'a> {
    /// Begins with every task's tag and affinity.
    pub fn new(sink: Sink<'a>, tasks: &[Task], cpus: CpuSet) -> Self {
        let mut tracer = Self { sink, starts: VecDeque::new() };
        for (id, task) in tasks.iter().enumerate() {
            let Task { wcet, deadline, period, .. } = *task;
            let tag = Tag { wcet, deadline, period: period.unwrap_or(deadline) };
            tracer.emit(Instant::ZERO, Event::Tag { tid: tid(id), name: task.name.clone(), tag });
            let cpus = task.cpus.unwrap_or(cpus) & cpus;
            tracer.emit(Instant::ZERO, Event::Affinity { tid: tid(id), cpus });
        }
        tracer
    }

    pub fn emit(&mut self, time: Instant, event: Event) {
        self.flush(time);
        (self.sink)(Record { time, event });
    }

    pub fn terms(&mut self, time: Instant, id: usize, terms: Terms, progress: Progress) {
        self.emit(time, Event::Terms { tid: tid(id), terms, progress });
    }

    pub fn start(&mut self, time: Instant, id: usize, cpu: usize, remaining: Span) {
        let event = Event::Start { tid: tid(id), cpu, remaining };
        self.starts.push_back((id, Record { time, event }));
    }

    /// A job that loses its CPU during the switch has neither a start nor a stop.
    pub fn stop(&mut self, now: Instant, id: usize, cpu: usize, remaining: Span) {
        self.flush(now);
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
        while self.starts.front().is_some_and(|(_, start)| start.time <= now) {
            self.starts.pop_front().into_iter().for_each(|(_, start)| (self.sink)(start));
        }
    }
}
