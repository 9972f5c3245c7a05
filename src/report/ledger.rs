//! Follows every job through the trace, and keeps each task's figures and each miss's cause.

use smart_default::SmartDefault;

use super::account::{Case, Miss};
use super::cause::{Cause, Disturbances};
use super::job::{Life, Phase, Surroundings};
use super::replay::{LONG_AGO, Position, Replay};
use super::task::Tally;
use crate::time::{Instant, Span};
use crate::trace::{Event, Header, Record, Source};

#[derive(SmartDefault)]
pub struct Ledger {
    /// Indexed by the replay's ids, as `lives` is.
    pub tallies: Vec<Tally>,
    pub misses: Vec<Miss>,
    /// One for each miss, unless its job's release was dropped.
    pub cases: Vec<Option<Case>>,
    pub dropped: u64,
    lives: Vec<Option<Life>>,
    /// When each thread's last late job finished.
    finishes: Vec<Instant>,
    #[default(LONG_AGO)]
    last_gap: Instant,
    disturbances: Disturbances,
    margin: Span,
    on_kernel: bool,
}

impl Ledger {
    pub fn new(header: &Header) -> Self {
        let on_kernel = header.source != Source::Simulator;
        Self { margin: header.margin, on_kernel, ..Self::default() }
    }

    /// Takes note of `record`, which `replay` has just applied and which is about the thread `id`.
    pub fn note(&mut self, record: &Record, id: Option<usize>, replay: &Replay) {
        let now = record.time;
        self.lives.resize(replay.threads.len(), None);
        self.finishes.resize(replay.threads.len(), LONG_AGO);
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
                self.last_gap = now;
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
            Event::Resume { .. } => {
                self.lives[id].iter_mut().for_each(|life| life.resumed = Some(now));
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
        self.extend_miss(id, dates.0);
        let last = self.lives[id].as_ref();
        // A job that had to wait for its thread's last one inherits that one's trouble.
        let behind = last.filter(|last| last.phase != Phase::Asleep || last.since > dates.0);
        let delay = match behind {
            Some(last) => last.miss.map_or(Cause::Overload, |index| self.misses[index].cause),
            None if dates.0 < self.last_gap => Cause::Unknown,
            None => Cause::LateTimer,
        };
        let around = Self::surroundings(&self.disturbances, id, now, replay);
        let mut life = Life::new(dates, budget, delay, &around);
        // What was taken for the end of a wait has proved to be this release.
        let is_release = |woke: Instant| (dates.0..dates.0 + self.margin).contains(&woke);
        if last.and_then(|last| last.resumed).is_some_and(is_release) {
            life.began = dates.0;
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
        let mut miss = Miss {
            task: replay.threads[id].name.clone(),
            tid: replay.threads[id].tid,
            release_ns: None,
            deadline_ns: None,
            lateness_ns: lateness,
            unfinished,
            cause: Cause::Unknown,
            explanation: "the trace does not show where its time went".into(),
            parts: Vec::new(),
            time: now,
            id,
        };
        let case = self.lives[id].as_mut().map(|life| {
            life.miss = Some(self.misses.len());
            // The simulator knows a job's true dates. The scheduler was told later ones if the thread
            // woke late or overran, and earlier ones if it went on from its last job without a sleep.
            let due = life.deadline + lateness;
            let is_true = !self.on_kernel && lateness > Span::ZERO;
            let shift = if is_true { due - now } else { Span::ZERO };
            let release = life.release - shift;
            let finish = (due - shift).min(now).max(release);
            if is_true && !unfinished {
                self.tallies[id].completion(finish - release);
                life.tallied = true;
            }
            let began = if shift != Span::ZERO { release } else { life.began };
            let began = began.max(std::mem::replace(&mut self.finishes[id], finish));
            let (cause, blamed) = life.blame(lateness);
            (miss.release_ns, miss.deadline_ns) = (Some(release), Some(life.deadline - shift));
            miss.cause = cause;
            let (began, budget) = (began.clamp(release, finish), life.budget);
            Case { task: id, release, began, finish, budget, blamed }
        });
        self.tallies[id].missed += 1;
        self.misses.push(miss);
        self.cases.push(case);
    }

    /// A kernel counts a miss at the job's first sleep after its deadline. If that was only a wait,
    /// the job finished at its last sleep, unless the next job had begun by then, at `next`.
    fn extend_miss(&mut self, id: usize, next: Instant) {
        if let Some(life) = self.lives[id].as_ref().filter(|life| life.phase == Phase::Asleep)
            && let (Some(index), Some(slept), true) = (life.miss, life.slept, self.on_kernel)
            && let Some(case) = &mut self.cases[index]
            && life.resumed.is_some_and(|resumed| case.finish < resumed && resumed < slept)
            && slept <= next
        {
            self.misses[index].lateness_ns += slept - case.finish;
            (case.finish, self.finishes[id]) = (slept, slept);
        }
    }

    fn close(&mut self, id: usize) {
        let Some(life) = self.lives[id].take() else { return };
        let lateness = life.miss.map(|index| self.misses[index].lateness_ns);
        if let Some(response) = life.response(lateness).filter(|_| !life.tallied) {
            self.tallies[id].completion(response);
        }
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
            } else if !replay.threads[id].gone {
                self.extend_miss(id, end);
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
