//! Follows every job through the trace, and keeps each task's figures and each miss.

use super::account::{Case, Miss};
use super::backlog::{Backlog, Estimate};
use super::job::{Life, Phase};
use super::replay::{LONG_AGO, Replay};
use super::task::Tally;
use crate::time::{Instant, Span};
use crate::trace::{Event, Header, Record, Source};

/// Of one task's jobs. A damaged trace must not overflow the sums.
const MOST_COUNTED: u64 = 1 << 40;

#[derive(Default)]
pub struct Ledger {
    /// Indexed by the replay's ids, as `lives` is.
    pub tallies: Vec<Tally>,
    pub misses: Vec<Miss>,
    pub dropped: u64,
    lives: Vec<Option<Life>>,
    backlogs: Vec<Backlog>,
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
                (0..self.lives.len()).for_each(|id| self.close(id, now, replay));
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
                self.release(id, (release, deadline), remaining, now, replay);
            }
            (&Event::Preempt { victim, .. }, _) => {
                self.tallies[replay.id(victim).unwrap_or(id)].preemptions += 1;
            }
            (&Event::Miss { lateness, .. }, life) => {
                self.tallies[id].missed.sure += 1;
                life.iter_mut().for_each(|life| life.missed += 1);
                if life.as_ref().is_none_or(|life| life.behind == 0) {
                    self.miss(id, lateness, false, now, replay);
                }
            }
            (&Event::Behind { jobs, missed, .. }, _) => {
                self.fall_behind(id, jobs, missed, now, replay)
            }
            (&Event::Unclear { holds, .. }, life) => {
                let count = &mut self.tallies[id].missed.unclear;
                *count = count.saturating_add_signed(if holds { 1 } else { -1 });
                life.iter_mut().for_each(|life| life.unclear = holds);
            }
            (event, Some(life)) => Self::follow(life, event, now),
            _ => {}
        }
    }

    fn follow(life: &mut Life, event: &Event, now: Instant) {
        match *event {
            Event::Signalled { .. } => life.is_aside = true,
            Event::Resume { .. } => (life.resumed, life.is_aside) = (Some(now), false),
            Event::Complete { .. } if life.is_aside => life.phase = Phase::Asleep,
            Event::Complete { used, .. } => {
                (life.phase, life.slept, life.used) =
                    (Phase::Asleep, Some(now), Some(life.inherited + used));
                life.note_cpu_time(now, life.inherited + used);
            }
            Event::Overrun { used, .. } if !life.is_aside => {
                (life.phase, life.slept, life.used) =
                    (Phase::Ordinary, None, Some(life.inherited + used));
                life.note_cpu_time(now, life.inherited + used);
                life.overran = true;
            }
            Event::Replenish { used, .. } => {
                life.inherited = (life.inherited + used).min(Span::LONGEST);
                // What it ran beyond the last budget may have been put down to this one.
                let carried = (life.cpu_time() - life.inherited).clamp(Span::ZERO, life.overdraft);
                life.note_cpu_time(now, life.inherited + carried);
            }
            Event::Start { .. } => life.note_cpu_time(now, life.cpu_time()),
            Event::Stop { remaining, .. } => {
                life.overdraft = (Span::ZERO - remaining).max(Span::ZERO);
                let since = life.progress.last().map_or(now, |point| point.0);
                life.note_cpu_time(now, life.cpu_time() + (now - since).max(Span::ZERO));
            }
            Event::Untag { .. } => life.phase = Phase::Asleep,
            _ => {}
        }
    }

    fn fall_behind(
        &mut self,
        id: usize,
        mut jobs: u64,
        missed: u64,
        now: Instant,
        replay: &Replay,
    ) {
        // A signal's handler has run into the next job, and the last had ended before it.
        if let Some(last) = self.lives[id].as_ref().filter(|life| life.is_aside && jobs > 0) {
            let period = period_of(last, id, replay);
            self.release(
                id,
                (last.release + period, last.deadline + period),
                last.budget,
                now,
                replay,
            );
            jobs -= 1;
        }
        let Tally { jobs: all, missed: late, .. } = &mut self.tallies[id];
        (*all, late.sure) =
            ((*all + jobs).min(MOST_COUNTED), (late.sure + missed).min(MOST_COUNTED));
        if let Some(life) = &mut self.lives[id] {
            (life.behind, life.missed) =
                ((life.behind + jobs).min(*all), (life.missed + missed).min(late.sure));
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
            life.inherited = last.used.unwrap_or(last.inherited).min(Span::LONGEST);
        }
        let started_up = self.on_kernel && last.is_some_and(|last| last.slept.is_some());
        self.close(id, now, replay);
        if started_up {
            self.tallies[id].end_start_up();
        }
        self.lives[id] = Some(life);
        self.tallies[id].jobs += 1;
    }

    fn miss(&mut self, id: usize, lateness: Span, unfinished: bool, now: Instant, replay: &Replay) {
        let mut miss = Miss::new(id, lateness, unfinished, now, replay);
        if let Some(life) = &mut self.lives[id] {
            (life.miss, miss.dated) = (Some(self.misses.len()), Some(life.deadline));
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
        self.misses.push(miss);
    }

    /// A kernel counts a miss when it first sees the job past its deadline. The job finished at its last
    /// sleep, unless the next job had begun by then, at `next`.
    fn extend_miss(&mut self, id: usize, next: Instant) {
        if let Some(life) = self.lives[id].as_ref().filter(|life| life.phase == Phase::Asleep)
            && let (Some(index), Some(slept), true) = (life.miss, life.slept, self.on_kernel)
            && let Miss { case: Some(case), lateness_ns, .. } = &mut self.misses[index]
            && (case.finish..=next).contains(&slept)
        {
            *lateness_ns += slept - case.finish;
            (case.finish, self.finishes[id]) = (slept, slept);
        }
    }

    fn close(&mut self, id: usize, now: Instant, replay: &Replay) {
        let Some(life) = self.lives[id].take() else { return };
        let slept = life.slept.filter(|_| life.phase == Phase::Asleep);
        let (period, end) = (period_of(&life, id, replay), slept.unwrap_or(now));
        if life.behind > 0 || (life.unclear && life.missed > 0 && end - life.release >= period) {
            return self.backlogs.push(Backlog {
                id,
                life,
                period,
                end,
                has_ended: slept.is_some(),
            });
        }
        if life.unclear && life.missed == 0 {
            return;
        }
        if let Some(slept) = life.slept.filter(|_| !life.tallied) {
            let late = life.miss.map(|index| life.deadline + self.misses[index].lateness_ns);
            self.tallies[id].completion(late.unwrap_or(slept).max(slept) - life.release);
        }
        if let Some(used) = life.used {
            self.tallies[id].execution(used, self.on_kernel && life.phase == Phase::Ordinary);
        }
    }

    /// Counts the times of a backlog's jobs, and gives the first of them its misses.
    fn divide(&mut self, backlog: &Backlog, replay: &Replay) {
        let Backlog { id, ref life, .. } = *backlog;
        let (each, jobs) = backlog.divide(self.tallies[id].usual_execution());
        let (deadline, estimated) = (life.deadline - life.release, jobs.len() > 1);
        self.tallies[id].backlog(each, estimated);
        for (index, Estimate { release, began, finish, unfinished }) in (0..).zip(jobs) {
            if !unfinished {
                self.tallies[id].completion(finish - release);
            }
            let due = release + deadline;
            let (budget, overran) = (life.budget, life.overran && each > life.budget);
            let miss = Miss {
                release_ns: Some(release),
                deadline_ns: Some(due),
                dated: Some(due),
                estimated,
                case: Some(Case { task: id, release, began, finish, deadline, budget, overran }),
                ..Miss::new(id, (finish - due).max(Span(1)), unfinished, finish, replay)
            };
            match life.miss.filter(|_| index == 0) {
                Some(first) => self.misses[first] = miss,
                None => self.misses.extend((index < life.missed).then_some(miss)),
            }
        }
    }

    /// Closes every job at `end`, the trace's last instant. Those that are overdue have missed.
    pub fn finish(&mut self, end: Instant, replay: &Replay) {
        for id in 0..self.lives.len() {
            let overdue = self.lives[id].as_ref().filter(|life| {
                let is_sure = life.missed + life.behind == 0 && !life.unclear && !life.is_aside;
                life.phase != Phase::Asleep && is_sure && life.deadline < end
            });
            if let Some(deadline) = overdue.map(|life| life.deadline) {
                self.tallies[id].missed.sure += 1;
                self.miss(id, end - deadline, true, end, replay);
            } else if !replay.threads[id].gone {
                self.extend_miss(id, end);
            }
            self.close(id, end, replay);
        }
        for backlog in std::mem::take(&mut self.backlogs) {
            self.divide(&backlog, replay);
        }
        self.misses.sort_by_key(|miss| miss.time);
    }
}

fn period_of(life: &Life, id: usize, replay: &Replay) -> Span {
    let tag = replay.threads[id].tag;
    tag.map_or(life.deadline - life.release, |tag| tag.period).max(Span(1))
}
