//! Follows every job through the trace, and keeps each task's figures and each miss.

use super::account::{Case, Cause, Miss};
use super::job::{Life, Phase};
use super::replay::{LONG_AGO, Replay};
use super::task::Tally;
use crate::time::{Instant, Span};
use crate::trace::{Event, Header, Record, Source};

#[derive(Default)]
pub struct Ledger {
    /// Indexed by the replay's ids, as `lives` is.
    pub tallies: Vec<Tally>,
    pub misses: Vec<Miss>,
    pub dropped: u64,
    lives: Vec<Option<Life>>,
    /// When each thread's last late job finished.
    finishes: Vec<Instant>,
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
        match (&record.event, id) {
            (&Event::Dropped { count }, _) => {
                self.dropped = self.dropped.saturating_add(count);
                (0..self.lives.len()).for_each(|id| self.close(id));
            }
            (event, Some(id)) => self.note_job(event, id, now, replay),
            _ => {}
        }
        for change in replay.changes.iter().filter(|change| change.to.ready) {
            self.lives[change.id].iter_mut().for_each(|life| life.phase = Phase::Ready);
        }
    }

    fn note_job(&mut self, event: &Event, id: usize, now: Instant, replay: &Replay) {
        self.tallies[id].overruns += u64::from(matches!(event, Event::Overrun { .. }));
        match (event, &mut self.lives[id]) {
            (&Event::Release { release, deadline, remaining, .. }, _) => {
                self.release(id, (release, deadline), remaining, now);
            }
            (&Event::Preempt { victim, .. }, _) => {
                self.tallies[replay.id(victim).unwrap_or(id)].preemptions += 1;
            }
            (&Event::Miss { lateness, .. }, _) => self.miss(id, lateness, false, now, replay),
            (&Event::Complete { used, .. }, Some(life)) => {
                (life.phase, life.slept, life.used) = (Phase::Asleep, Some(now), Some(used));
            }
            (Event::Resume { .. }, Some(life)) => life.resumed = Some(now),
            (&Event::Overrun { used, .. }, Some(life)) => {
                (life.phase, life.slept, life.used) = (Phase::Ordinary, None, Some(used));
                life.overran = true;
            }
            (Event::Untag { .. }, Some(life)) => life.phase = Phase::Asleep,
            _ => {}
        }
    }

    fn release(&mut self, id: usize, dates: (Instant, Instant), budget: Span, now: Instant) {
        self.extend_miss(id, dates.0);
        let (last, (release, deadline)) = (self.lives[id].as_ref(), dates);
        let mut life = Life { release, deadline, budget, began: now, ..Life::default() };
        // What was taken for the end of a wait has proved to be this release.
        let is_release = |woke: Instant| (release..release + self.margin).contains(&woke);
        if last.and_then(|last| last.resumed).is_some_and(is_release) {
            life.began = release;
        }
        let unended = last.filter(|last| last.phase == Phase::Ordinary);
        life.overran = unended.is_some();
        // A kernel counts a thread's CPU time afresh at each release.
        if let Some(last) = unended.filter(|_| self.on_kernel) {
            life.inherited = (last.inherited + last.used.unwrap_or_default()).min(Span::LONGEST);
        }
        let started_up = self.on_kernel && last.is_some_and(|last| last.slept.is_some());
        self.close(id);
        if started_up {
            self.tallies[id].end_start_up();
        }
        self.lives[id] = Some(life);
        self.tallies[id].jobs += 1;
    }

    fn miss(&mut self, id: usize, lateness: Span, unfinished: bool, now: Instant, replay: &Replay) {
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
            case: None,
        };
        if let Some(life) = &mut self.lives[id] {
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
            (miss.release_ns, miss.deadline_ns) = (Some(release), Some(life.deadline - shift));
            let (began, budget) = (began.clamp(release, finish), life.budget);
            let (deadline, overran) = (life.deadline - life.release, life.overran);
            miss.case = Some(Case { task: id, release, began, finish, deadline, budget, overran });
        }
        self.tallies[id].missed += 1;
        self.misses.push(miss);
    }

    /// A kernel counts a miss at the job's first sleep after its deadline. If that was only a wait,
    /// the job finished at its last sleep, unless the next job had begun by then, at `next`.
    fn extend_miss(&mut self, id: usize, next: Instant) {
        if let Some(life) = self.lives[id].as_ref().filter(|life| life.phase == Phase::Asleep)
            && let (Some(index), Some(slept), true) = (life.miss, life.slept, self.on_kernel)
            && let Miss { case: Some(case), lateness_ns, .. } = &mut self.misses[index]
            && life.resumed.is_some_and(|resumed| case.finish < resumed && resumed < slept)
            && slept <= next
        {
            *lateness_ns += slept - case.finish;
            (case.finish, self.finishes[id]) = (slept, slept);
        }
    }

    fn close(&mut self, id: usize) {
        let Some(life) = self.lives[id].take() else { return };
        if let Some(slept) = life.slept.filter(|_| !life.tallied) {
            let late = life.miss.map(|index| life.deadline + self.misses[index].lateness_ns);
            self.tallies[id].completion(late.unwrap_or(slept).max(slept) - life.release);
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
