//! Follows every job through the trace, and keeps each task's figures and each miss's cause.

use serde::Serialize;

use super::cause::{Cause, Disturbances};
use super::job::{Life, Phase, Surroundings};
use super::replay::{Position, Replay};
use super::task::Tally;
use crate::tag::Tid;
use crate::time::{Instant, Span};
use crate::trace::{Event, Header, Record, Source};

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Miss {
    pub task: String,
    pub tid: Tid,
    /// `None`, like the deadline, if the job's release was dropped from the trace.
    pub release_ns: Option<Instant>,
    pub deadline_ns: Option<Instant>,
    pub lateness_ns: Span,
    /// The trace ended first, so the job was at least this late.
    pub unfinished: bool,
    pub cause: Cause,
    pub explanation: String,
    /// When it was recorded.
    #[serde(skip)]
    pub time: Instant,
    #[serde(skip)]
    pub id: usize,
}

pub struct Ledger {
    /// Indexed by the replay's ids, as `lives` is.
    pub tallies: Vec<Tally>,
    pub misses: Vec<Miss>,
    pub dropped: u64,
    lives: Vec<Option<Life>>,
    disturbances: Disturbances,
    margin: Span,
    on_kernel: bool,
}

impl Ledger {
    pub fn new(header: &Header) -> Self {
        Self {
            tallies: Vec::new(),
            misses: Vec::new(),
            dropped: 0,
            lives: Vec::new(),
            disturbances: Disturbances::new(),
            margin: header.margin,
            on_kernel: header.source != Source::Simulator,
        }
    }

    /// Takes note of `record`, which `replay` has just applied and which is about the thread `id`.
    pub fn note(&mut self, record: &Record, id: Option<usize>, replay: &Replay) {
        let now = record.time;
        self.lives.resize(replay.threads.len(), None);
        self.tallies.resize_with(replay.threads.len(), Tally::default);
        let mut switch = Cause::SlowSwitch;
        match (&record.event, id) {
            (&Event::Timer { lateness, .. }, _) if lateness > self.margin / 4 => {
                self.disturbances.add_timer(now, lateness);
            }
            (&Event::Withhold { cpu, holder }, _) => {
                self.disturbances.set_holder(cpu, Some(holder), now);
                switch = holder.into();
            }
            (&Event::Restore { cpu }, _) => self.disturbances.set_holder(cpu, None, now),
            (&Event::Dropped { count }, _) => {
                self.dropped = self.dropped.saturating_add(count);
                self.disturbances.forget(now);
                (0..self.lives.len()).for_each(|id| self.close(id));
            }
            (event, Some(id)) => self.note_job(event, id, now, replay),
            _ => {}
        }
        for change in replay.changes.iter().filter(|change| change.to.ready) {
            self.enter(change.id, phase(change.to), switch, now, replay);
        }
        // A job's account changes only once the phase before has been charged.
        if let (Event::Start { remaining, .. } | Event::Stop { remaining, .. }, Some(id)) =
            (&record.event, id)
            && let Some(life) = &mut self.lives[id]
        {
            life.remaining = *remaining;
        }
    }

    fn note_job(&mut self, event: &Event, id: usize, now: Instant, replay: &Replay) {
        match *event {
            Event::Release { release, deadline, remaining, .. } => {
                self.release(id, (release, deadline), remaining, now, replay);
            }
            Event::Preempt { victim, .. } => {
                self.tallies[replay.id(victim).unwrap_or(id)].preemptions += 1;
            }
            Event::Complete { used, .. } => {
                self.enter(id, Phase::Asleep, Cause::SlowSwitch, now, replay);
                self.lives[id]
                    .iter_mut()
                    .for_each(|life| (life.slept, life.used) = (Some(now), Some(used)));
            }
            Event::Overrun { used, .. } => {
                self.enter(id, Phase::Ordinary, Cause::SlowSwitch, now, replay);
                self.tallies[id].overruns += 1;
                if let Some(life) = &mut self.lives[id] {
                    (life.overran, life.slept, life.used) = (true, None, Some(used));
                }
            }
            Event::Miss { lateness, .. } => self.miss(id, lateness, false, now, replay),
            Event::Untag { .. } => self.enter(id, Phase::Asleep, Cause::SlowSwitch, now, replay),
            _ => {}
        }
    }

    fn surroundings<'a>(
        disturbances: &'a Disturbances,
        id: usize,
        now: Instant,
        replay: &Replay,
    ) -> Surroundings<'a> {
        let machine = &replay.machines[replay.threads[id].domain];
        let cpus = replay.threads[id].cpus & machine.cpus();
        Surroundings { now, margin: machine.margin(), cpus, disturbances }
    }

    fn enter(&mut self, id: usize, phase: Phase, switch: Cause, now: Instant, replay: &Replay) {
        if let Some(life) = &mut self.lives[id] {
            life.enter(phase, switch, &Self::surroundings(&self.disturbances, id, now, replay));
        }
    }

    fn release(
        &mut self,
        id: usize,
        dates: (Instant, Instant),
        budget: Span,
        now: Instant,
        replay: &Replay,
    ) {
        let last = self.lives[id].as_ref();
        // A job that had to wait for its thread's last one inherits that one's trouble.
        let behind = last.filter(|last| last.phase != Phase::Asleep || last.since > dates.0);
        let delay = behind.map_or(Cause::LateTimer, |last| match last.miss {
            Some((cause, _)) => cause,
            None => Cause::Overload,
        });
        let around = Self::surroundings(&self.disturbances, id, now, replay);
        let mut life = Life::new(dates, budget, delay, &around);
        if behind.is_some() {
            life.backlog = life.losses.largest().1;
        }
        let unended = last.filter(|last| last.phase == Phase::Ordinary);
        life.overran = unended.is_some();
        // A kernel counts a thread's CPU time afresh at each release.
        if let Some(last) = unended.filter(|_| self.on_kernel) {
            life.inherited = (last.inherited + last.used.unwrap_or_default()).min(Span::LONGEST);
        }
        life.phase = phase(replay.threads[id].position);
        let started_up = self.on_kernel && last.is_some_and(|last| last.slept.is_some());
        self.close(id);
        if started_up {
            self.tallies[id].end_start_up();
        }
        self.lives[id] = Some(life);
        self.tallies[id].jobs += 1;
    }

    fn miss(&mut self, id: usize, lateness: Span, unfinished: bool, now: Instant, replay: &Replay) {
        if let Some(phase) = self.lives[id].as_ref().map(|life| life.phase) {
            self.enter(id, phase, Cause::SlowSwitch, now, replay);
        }
        let life = &mut self.lives[id];
        let unknown = || (Cause::Unknown, Cause::Unknown.explain(Span::ZERO));
        let (cause, explanation) = life.as_ref().map_or_else(unknown, |life| life.blame(lateness));
        life.iter_mut().for_each(|life| life.miss = Some((cause, lateness)));
        self.tallies[id].missed += 1;
        self.misses.push(Miss {
            task: replay.threads[id].name.clone(),
            tid: replay.threads[id].tid,
            release_ns: life.as_ref().map(|life| life.release),
            deadline_ns: life.as_ref().map(|life| life.deadline),
            lateness_ns: lateness,
            unfinished,
            cause,
            explanation,
            time: now,
            id,
        });
    }

    fn close(&mut self, id: usize) {
        let Some(life) = self.lives[id].take() else { return };
        life.response().into_iter().for_each(|response| self.tallies[id].completion(response));
        if let Some(used) = life.used {
            let partial = self.on_kernel && life.phase == Phase::Ordinary;
            self.tallies[id].execution(life.inherited + used, partial);
        }
    }

    /// Closes every job at `end`, the trace's last instant. Those that are overdue have missed.
    pub fn finish(&mut self, end: Instant, replay: &Replay) {
        for id in 0..self.lives.len() {
            let overdue = self.lives[id].as_ref().filter(|life| {
                life.phase != Phase::Asleep && life.miss.is_none() && life.deadline < end
            });
            if let Some(deadline) = overdue.map(|life| life.deadline) {
                self.miss(id, end - deadline, true, end, replay);
            }
            self.close(id);
        }
    }
}

/// The phase of a job that is ready.
fn phase(position: Position) -> Phase {
    match (position.on_cpu, position.given) {
        (Some(_), _) => Phase::Running,
        (None, Some(_)) => Phase::Switching,
        (None, None) => Phase::Waiting,
    }
}
