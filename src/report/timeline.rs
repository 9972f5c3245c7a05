//! What the pictures show: jobs, their spells on CPUs, and what interrupted them.

use std::collections::HashMap;

use super::account::Miss;
use super::backlog;
use super::replay::Replay;
use crate::bad_input;
use crate::cpus::MAX_CPUS;
use crate::error::BadInput;
use crate::policy::Reason;
use crate::time::{Instant, Span};
use crate::trace::{Event, Holder, Record};

/// The most jobs in a picture. Beyond it a browser runs out of memory.
const MOST_JOBS: usize = 1_000_000;

/// A part of a trace, measured from its first event.
#[derive(Debug, Clone, Copy, Default)]
pub struct Window {
    pub(crate) from: Span,
    pub(crate) to: Option<Span>,
}

#[derive(Debug, Clone)]
pub struct Job {
    /// An index into the report's tasks.
    pub task: usize,
    pub release: Instant,
    pub deadline: Instant,
    pub budget: Span,
    /// When it last slept, or else when it was replaced or the trace ended.
    pub end: Instant,
    pub overruns: Vec<Instant>,
    /// An index into the report's misses.
    pub miss: Option<usize>,
}

/// A job's spell on a CPU. `job`, here and below, is an index into the timeline's jobs.
#[derive(Debug, Clone, Copy)]
pub struct Spell {
    pub job: usize,
    pub cpu: usize,
    pub start: Instant,
    pub end: Instant,
    /// It was the holder of a lock that ran.
    pub lent: bool,
}

/// A time for which a job was blocked.
#[derive(Debug, Clone, Copy)]
pub struct Nap {
    pub job: usize,
    pub start: Instant,
    pub end: Instant,
}

#[derive(Debug, Clone, Copy)]
pub struct Preemption {
    pub time: Instant,
    pub cpu: usize,
    pub job: usize,
    pub laxity: Span,
    /// An index into the report's tasks.
    pub victim: usize,
    pub victim_laxity: Span,
    pub reason: Reason,
}

/// A spell in which jobs could not use a CPU.
#[derive(Debug, Clone, Copy)]
pub struct Hold {
    pub cpu: usize,
    pub holder: Holder,
    pub start: Instant,
    pub end: Instant,
}

/// What is open for one thread.
#[derive(Debug, Clone, Copy, Default)]
struct Open {
    job: Option<usize>,
    asleep: bool,
    /// Its latest job's release, deadline and budget, drawn or not.
    dates: Option<(Instant, Instant, Span)>,
    spell: Option<(usize, Instant)>,
    /// Since when it has waited for a lock.
    locked_out: Option<Instant>,
}

#[derive(Debug, Default)]
pub struct Timeline {
    /// The jobs whose lives up to their deadlines overlap the window. Each task's are in order.
    pub(super) jobs: Vec<Job>,
    pub(super) spells: Vec<Spell>,
    /// Each task's are in order.
    pub(super) naps: Vec<Nap>,
    pub(super) preemptions: Vec<Preemption>,
    pub(super) holds: Vec<Hold>,
    /// Where events were dropped.
    pub(super) gaps: Vec<Instant>,
    window: Window,
    start: Option<Instant>,
    threads: Vec<Open>,
    open_holds: Vec<Option<(Holder, Instant)>>,
}

impl Timeline {
    pub(super) fn new(window: Window) -> Self {
        Self { window, open_holds: vec![None; MAX_CPUS], ..Self::default() }
    }

    /// Refuses a window that holds too much to draw.
    pub fn check(&self) -> Result<(), BadInput> {
        if self.jobs.len() > MOST_JOBS {
            bad_input!(
                "a picture holds at most {MOST_JOBS} jobs, and this trace has more; choose a part of it with --from and --to"
            );
        }
        Ok(())
    }

    /// Whether the window overlaps the time from `first` to `last`.
    pub(super) fn shows(&self, first: Instant, last: Instant) -> bool {
        let start = self.start.unwrap_or_default();
        let Window { from, to } = self.window;
        (from == Span::ZERO || last >= start + from) && to.is_none_or(|to| first <= start + to)
    }

    /// Takes note of `record`, which `replay` has just applied and which is about the thread `id`.
    pub(super) fn note(&mut self, record: &Record, id: Option<usize>, replay: &Replay) {
        let now = record.time;
        self.start.get_or_insert(now);
        self.threads.resize(replay.threads.len(), Open::default());
        for change in replay.changes.iter().filter(|c| c.from.on_cpu != c.to.on_cpu) {
            self.switch(change.id, change.to.on_cpu, now);
        }
        match (&record.event, id) {
            (&Event::Withhold { cpu, holder }, _) => self.hold(cpu, Some(holder), now),
            (&Event::Restore { cpu }, _) => self.hold(cpu, None, now),
            (Event::Dropped { .. }, _) => {
                self.close_all(now);
                self.gaps.extend(self.shows(now, now).then_some(now));
            }
            (event, Some(id)) => self.note_job(event, id, now, replay),
            _ => {}
        }
    }

    fn note_job(&mut self, event: &Event, task: usize, now: Instant, replay: &Replay) {
        let open = self.threads[task].job;
        match (event, open) {
            (&Event::Release { release, deadline, remaining, .. }, _) => {
                self.begin(task, (release, deadline, remaining), now, replay);
            }
            (&Event::Behind { jobs, .. }, _) => {
                let Some(period) = replay.threads[task].tag.map(|tag| tag.period.max(Span(1)))
                else {
                    return;
                };
                for _ in 0..jobs.min(backlog::MOST_JOBS) {
                    let last = self.threads[task].dates.filter(|last| last.0 + period <= now);
                    let Some((release, deadline, budget)) = last else { break };
                    self.begin(task, (release + period, deadline + period, budget), now, replay);
                }
            }
            (Event::Untag { .. }, _) => self.end(task, now),
            (Event::Complete { .. }, Some(job)) => {
                (self.jobs[job].end, self.threads[task].asleep) = (now, true);
            }
            (Event::Resume { .. }, Some(job)) if self.threads[task].asleep => {
                if self.threads[task].locked_out.is_none() {
                    self.nap(task, self.jobs[job].end, now);
                }
                self.threads[task].asleep = false;
            }
            (Event::Blocked { .. }, _) => self.threads[task].locked_out = Some(now),
            (Event::Woken { .. }, _) => self.unlock(task, now),
            (Event::Overrun { .. }, Some(job)) => self.jobs[job].overruns.push(now),
            (&Event::Preempt { cpu, laxity, victim, victim_laxity, reason, .. }, Some(job)) => {
                let (time, victim) = (now, replay.id(victim).unwrap_or(task));
                let preemption =
                    Preemption { time, cpu, job, laxity, victim, victim_laxity, reason };
                self.preemptions.push(preemption);
            }
            _ => {}
        }
    }

    fn begin(
        &mut self,
        task: usize,
        dates: (Instant, Instant, Span),
        now: Instant,
        replay: &Replay,
    ) {
        // A thread that never slept runs on, as its next job.
        self.switch(task, replay.threads[task].position.on_cpu, now);
        self.close(task, now);
        self.threads[task].dates = Some(dates);
        let (release, deadline, budget) = dates;
        self.open(Job {
            task,
            release,
            deadline,
            budget,
            end: now,
            overruns: Vec::new(),
            miss: None,
        });
    }

    fn unlock(&mut self, task: usize, now: Instant) {
        let Some(start) = self.threads[task].locked_out.take() else { return };
        self.nap(task, start, now);
        self.threads[task].job.into_iter().for_each(|job| self.jobs[job].end = now);
    }

    fn nap(&mut self, task: usize, start: Instant, end: Instant) {
        let job = self.threads[task].job;
        self.naps.extend(job.map(|job| Nap { job, start, end: end.max(start) }));
    }

    fn open(&mut self, job: Job) {
        // One job too many is enough for `check` to refuse.
        if self.jobs.len() <= MOST_JOBS && self.shows(job.release, job.deadline.max(job.end)) {
            self.threads[job.task].job = Some(self.jobs.len());
            self.jobs.push(job);
        }
    }

    /// Ends the thread's job at `now`, unless it has ended.
    fn end(&mut self, task: usize, now: Instant) {
        if let Open { job: Some(job), asleep: false, .. } = self.threads[task] {
            (self.jobs[job].end, self.threads[task].asleep) = (now, true);
        }
    }

    fn close(&mut self, task: usize, now: Instant) {
        self.end(task, now);
        (self.threads[task].job, self.threads[task].asleep) = (None, false);
    }

    fn switch(&mut self, task: usize, cpu: Option<usize>, now: Instant) {
        let open = &mut self.threads[task];
        let ended = std::mem::replace(&mut open.spell, cpu.map(|cpu| (cpu, now)));
        if let (Some((cpu, start)), Some(job)) = (ended, open.job) {
            let lent = open.locked_out.is_some();
            self.spells.push(Spell { job, cpu, start, end: now.max(start), lent });
        }
    }

    fn hold(&mut self, cpu: usize, holder: Option<Holder>, now: Instant) {
        let ended = std::mem::replace(&mut self.open_holds[cpu], holder.map(|by| (by, now)));
        if let Some((holder, start)) = ended.filter(|&(_, start)| self.shows(start, now)) {
            self.holds.push(Hold { cpu, holder, start, end: now.max(start) });
        }
    }

    fn close_all(&mut self, now: Instant) {
        for task in 0..self.threads.len() {
            self.switch(task, None, now);
            self.unlock(task, now);
            self.close(task, now);
        }
        (0..MAX_CPUS).for_each(|cpu| self.hold(cpu, None, now));
    }

    /// Closes what is open at `end`, and ties each job to its miss.
    pub(super) fn finish(&mut self, end: Instant, misses: &[Miss]) {
        self.close_all(end);
        let key = |(index, miss): (usize, &Miss)| Some(((miss.id, miss.dated?), index));
        let late: HashMap<_, _> = misses.iter().enumerate().filter_map(key).collect();
        for job in &mut self.jobs {
            job.miss = late.get(&(job.task, job.deadline)).copied();
            let estimated = job.miss.map(|index| &misses[index]).filter(|miss| miss.estimated);
            job.end = estimated.map_or(job.end, |miss| miss.time);
        }
        self.spells.sort_by_key(|spell| spell.start);
        self.holds.sort_by_key(|hold| hold.start);
        self.preemptions.sort_by_key(|preemption| preemption.time);
    }
}
