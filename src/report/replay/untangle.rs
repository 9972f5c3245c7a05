//! Puts decisions back in the order in which they were made.
//!
//! A CPU writes its records after it drops the domain's lock, so a decision can appear just before
//! the event that made it possible. Such a decision is held back until that event has been seen. One
//! that appears after the event that undid it is left out.

use std::collections::VecDeque;

use super::{LONG_AGO, Replay};
use crate::tag::Tid;
use crate::time::{Instant, Span};
use crate::trace::{Event, Record};

/// More decisions than a domain has CPUs cannot be in flight.
const MOST_HELD: usize = 64;

/// Why a decision cannot be carried out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Obstacle {
    pub what: &'static str,
    /// When the job or CPU that is in the way last changed.
    pub changed: Instant,
}

/// The job, the CPU and the victim of an event that is a decision.
fn as_decision(event: &Event) -> Option<(Tid, usize, Option<Tid>)> {
    match *event {
        Event::Assign { tid, cpu, .. } => Some((tid, cpu, None)),
        Event::Preempt { tid, cpu, victim, .. } => Some((tid, cpu, Some(victim))),
        _ => None,
    }
}

impl Replay {
    /// What stands in the way of `event`, if it is a decision.
    pub fn obstacle(&self, event: &Event) -> Option<Obstacle> {
        let (tid, cpu, victim) = as_decision(event)?;
        let (thread, state) = (self.id(tid).map(|id| &self.threads[id]), self.cpus[cpu]);
        let (what, changed) = match thread {
            _ if state.domain.is_none() => ("that CPU is in no domain", LONG_AGO),
            None if self.lossy => return None,
            None => ("it had no job", LONG_AGO),
            Some(thread) if thread.in_doubt => return None,
            Some(thread) if !thread.position.ready => ("it had no job", thread.changed),
            Some(thread) if thread.position.given.is_some() => ("it had a CPU", thread.changed),
            Some(thread) if !self.lossy && !thread.cpus.contains(cpu) => {
                ("its affinity excludes that CPU", thread.changed)
            }
            _ if state.in_doubt => return None,
            _ if state.holder.is_some() => ("that CPU was withheld", state.changed),
            // A victim that has just left is no obstacle.
            _ => match self.occupant(cpu).map(|id| self.threads[id].tid) {
                Some(other) if Some(other) != victim => ("another job had that CPU", state.changed),
                _ => return None,
            },
        };
        Some(Obstacle { what, changed })
    }

    /// Whether `record` is a decision whose CPU has since been withheld, or given to another job.
    fn has_undone(&self, record: &Record) -> bool {
        let Some((_, cpu, victim)) = as_decision(&record.event) else { return false };
        let has_other = self.occupant(cpu).is_some_and(|id| Some(self.threads[id].tid) != victim);
        let state = self.cpus[cpu];
        state.withheld > record.time || (has_other && state.changed > record.time)
    }
}

/// Stands between a trace and its [`Replay`].
pub struct Untangler<I> {
    records: I,
    /// How far apart two records may be and still be swapped.
    window: Span,
    held: VecDeque<Record>,
    next: Option<Record>,
}

impl<I: Iterator<Item = Record>> Untangler<I> {
    pub fn new(mut records: I, window: Span) -> Self {
        Self { next: records.next(), records, window, held: VecDeque::new() }
    }

    /// The next record for `replay`. It has an obstacle only if no swap can explain that.
    pub fn next(&mut self, replay: &Replay) -> Option<Record> {
        loop {
            self.held.retain(|record| !replay.has_undone(record));
            let clear = |record: &Record| replay.obstacle(&record.event).is_none();
            if let Some(index) = self.held.iter().position(clear) {
                return self.held.remove(index);
            }
            if let Some(record) = self.expired() {
                let obstacle = replay.obstacle(&record.event);
                // Otherwise a later event, written first, has already undone the decision.
                if obstacle.is_some_and(|obstacle| record.time - obstacle.changed >= self.window) {
                    return Some(record);
                }
                continue;
            }
            match std::mem::replace(&mut self.next, self.records.next())? {
                record
                    if self.window > Span::ZERO
                        && (replay.has_undone(&record) || !clear(&record)) =>
                {
                    self.held.push_back(record);
                }
                record => return Some(record),
            }
        }
    }

    fn expired(&mut self) -> Option<Record> {
        let limit = self.held.front()?.time + self.window;
        let in_time = self.next.as_ref().is_some_and(|next| next.time <= limit);
        if in_time && self.held.len() <= MOST_HELD { None } else { self.held.pop_front() }
    }
}
