//! The event loop. At one instant completions come first, then all releases, then the decisions.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::habits::Routines;
use super::jobs::{Arrival, Source};
use super::tally::Tally;
use super::terms::Pace;
use super::tracer::{Tracer, tid};
use super::{Late, Settings};
use crate::cpus::CpuSet;
use crate::policy::{Decision, Job, Machine, Terms};
use crate::time::{Instant, Span};
use crate::trace::Event;
use crate::workload::Task;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Thread {
    /// The job in hand, or the next to be released. `None` after the last.
    pub job: Option<Arrival>,
    /// When the thread wakes for that job, which jitter or the thread that it follows may put off.
    pub wakes: Instant,
    /// The CPU time that the job still needs, up to its next nap.
    pub work: Span,
    /// What is left of the WCET that the scheduler granted.
    pub budget: Span,
    /// The release from which that grant dates: the job's own, unless the thread has overrun.
    pub granted: Instant,
    /// The deadline that goes with it.
    pub deadline: Instant,
    /// When its next grant, or the end of its nap, is due. An entry of the release heap with another time is stale.
    pub due: Option<Instant>,
    /// Whether it has used up its grant, and is ordinary work.
    pub overrun: bool,
    pub napping: bool,
    /// Whether the job has had a CPU yet.
    pub begun: bool,
    pub last_cpu: Option<usize>,
}

/// A thread's spell on a CPU.
#[derive(Debug, Clone, Copy)]
pub(super) struct Spell {
    pub thread: Option<usize>,
    /// When the switch is over.
    pub start: Instant,
    /// When the job will finish, or use up its grant.
    pub end: Instant,
}

const VACANT: Spell = Spell { thread: None, start: Instant::NEVER, end: Instant::NEVER };

pub(super) struct Engine<'a> {
    pub tasks: &'a [Task],
    pub machine: Machine,
    pub threads: Vec<Thread>,
    /// One for each thread.
    pub paces: Vec<Pace>,
    /// By home CPU. [`Instant::NEVER`] for a lane that is quiet.
    pub lanes_busy_since: Vec<Instant>,
    pub routines: Option<Routines<'a>>,
    /// One for each CPU.
    pub spells: Vec<Spell>,
    /// Threads that have overrun and have no CPU, oldest first.
    pub ordinary: VecDeque<usize>,
    pub now: Instant,
    pub tally: Tally,
    settings: Settings,
    source: Source<'a>,
    releases: BinaryHeap<Reverse<(Instant, usize)>>,
    pub tracer: Option<Tracer<'a>>,
    stopped: bool,
}

impl<'a> Engine<'a> {
    pub fn new(
        tasks: &'a [Task],
        settings: Settings,
        mut machine: Machine,
        source: Source<'a>,
        tracer: Option<Tracer<'a>>,
    ) -> Self {
        machine.reserve(tasks.len());
        Self {
            tasks,
            threads: vec![Thread::default(); tasks.len()],
            paces: vec![Pace::default(); tasks.len()],
            lanes_busy_since: vec![Instant::NEVER; machine.cpus().len()],
            routines: None,
            spells: vec![VACANT; machine.cpus().len()],
            machine,
            ordinary: VecDeque::new(),
            now: Instant::ZERO,
            tally: Tally::new(tasks.len(), settings.job_log),
            settings,
            source,
            releases: BinaryHeap::with_capacity(tasks.len()),
            tracer,
            stopped: false,
        }
    }

    pub fn run(mut self) -> Tally {
        (0..self.tasks.len()).for_each(|id| self.await_next_job(id));
        let mut alarm = Instant::NEVER;
        while self.advance(alarm) {
            for cpu in 0..self.spells.len() {
                if self.spells[cpu].end == self.now {
                    self.end_spell(cpu);
                }
            }
            if self.stopped {
                return self.tally;
            }
            self.release_due();
            if alarm == self.now {
                self.emit(|| Event::Timer { cpu: 0, lateness: Span::ZERO });
            }
            alarm = self.decide();
            self.run_ordinary_work();
        }
        // Only a job whose affinity has none of the CPUs is left by now.
        for (id, thread) in self.threads.iter().enumerate() {
            thread.job.inspect(|job| self.tally.job(id, job, None));
        }
        self.tally
    }

    /// Moves the clock to the next event, if there is one.
    #[inline]
    fn advance(&mut self, alarm: Instant) -> bool {
        let release = self.releases.peek().map_or(Instant::NEVER, |next| next.0.0);
        let next = self.spells.iter().fold(alarm.min(release), |next, spell| next.min(spell.end));
        self.now = self.now.max(next);
        next != Instant::NEVER
    }

    #[inline]
    pub fn emit(&mut self, event: impl FnOnce() -> Event) {
        if let Some(tracer) = &mut self.tracer {
            tracer.emit(self.now, event());
        }
    }

    #[inline]
    fn take_next_job(&mut self, id: usize) -> Option<Arrival> {
        let thread = &mut self.threads[id];
        let last = thread.job.take().map(|job| job.release);
        let (mut job, mut wakes) = match self.routines.as_mut().filter(|it| it.follows(id)) {
            Some(routines) => routines.take_posted(id)?,
            None => self.source.next(id, last).map(|job| (job, job.release))?,
        };
        thread.work = job.actual;
        if let Some(routines) = &mut self.routines {
            wakes += routines.begin(id, &mut job);
            thread.work = routines.next_work(id);
        }
        (thread.job, thread.wakes, thread.begun) = (Some(job), wakes, false);
        thread.job
    }

    pub fn await_next_job(&mut self, id: usize) {
        if self.take_next_job(id).is_some() {
            self.grant_at(id, self.threads[id].wakes);
        }
    }

    #[inline]
    pub fn grant_at(&mut self, id: usize, due: Instant) {
        self.threads[id].due = Some(due);
        self.releases.push(Reverse((due, id)));
    }

    #[inline]
    fn release_due(&mut self) {
        while let Some(&Reverse((due, id))) = self.releases.peek().filter(|n| n.0.0 <= self.now) {
            self.releases.pop();
            if self.threads[id].due == Some(due) {
                self.grant(id, due);
            }
        }
    }

    /// Hands the scheduler a job of one WCET, dated from `release`.
    #[inline]
    fn grant(&mut self, id: usize, release: Instant) {
        self.end_overrun(id);
        let thread = &mut self.threads[id];
        let Some(job) = thread.job else { return };
        thread.due = None;
        if std::mem::take(&mut thread.napping) {
            return self.resume(id);
        }
        let (deadline, remaining) = (release + (job.deadline - job.release), job.wcet);
        (thread.budget, thread.granted, thread.deadline) = (remaining, release, deadline);
        self.emit(|| Event::Release { tid: tid(id), release, deadline, remaining });
        let follows = self.routines.as_ref().is_some_and(|routines| routines.follows(id));
        let upstream = if follows { release - job.release } else { Span::ZERO };
        self.queue(id, |engine| engine.first_terms(id, release, upstream));
    }

    /// A nap is over.
    fn resume(&mut self, id: usize) {
        let remaining = self.threads[id].budget;
        if remaining <= Span::ZERO {
            return self.resume_overrun(id);
        }
        self.emit(|| Event::Resume { tid: tid(id), remaining });
        self.queue(id, |engine| engine.resumed_terms(id));
    }

    #[inline]
    fn queue(&mut self, id: usize, terms: impl FnOnce(&mut Self) -> Terms) {
        let Thread { granted: release, deadline, budget: remaining, last_cpu, .. } =
            self.threads[id];
        let cpus = self.tasks[id].cpus.unwrap_or(CpuSet::ALL);
        let job = Job { id, release, deadline, remaining, cpus, last_cpu };
        if self.machine.keeps_allowances() {
            let terms = terms(self);
            self.machine.release_on(job, terms, self.now);
            self.note_terms(id);
        } else {
            self.machine.release(job, self.now);
        }
    }

    /// Takes the thread's job from the scheduler.
    #[inline]
    pub fn dismiss(&mut self, id: usize) {
        self.leave_lane(id);
        self.machine.remove(id);
        self.note_quiet_lanes(id);
        (self.threads[id].overrun, self.threads[id].due) = (false, None);
    }

    /// Carries out decisions until the policy waits, and gives the time of its alarm.
    #[inline]
    fn decide(&mut self) -> Instant {
        if self.settings.late == Late::Drop {
            self.drop_late_jobs();
        }
        loop {
            let decision = self.machine.decide(self.now);
            if let Some(tracer) = &mut self.tracer {
                tracer.decision(self.now, decision, &self.machine);
            }
            match decision {
                Decision::Wait { until } => return until.unwrap_or(Instant::NEVER),
                Decision::Assign { job, cpu } | Decision::Preempt { job, cpu, .. } => {
                    self.displace(cpu);
                    self.switch_to(job, cpu);
                }
                Decision::Promote { job } if self.machine.keeps_allowances() => {
                    self.note_terms(job)
                }
                Decision::Lose { .. } | Decision::Promote { .. } => {}
            }
        }
    }

    fn drop_late_jobs(&mut self) {
        loop {
            let late = self.machine.waiting().find(|job| job.latest_start() < self.now);
            let Some(Job { id, .. }) = late else { return };
            self.dismiss(id);
            self.threads[id].job.inspect(|job| self.tally.job(id, job, None));
            self.emit(|| Event::Miss { tid: tid(id), lateness: Span::ZERO });
            self.emit(|| Event::Complete { tid: tid(id), used: Span::ZERO });
            self.await_next_job(id);
            self.release_due();
        }
    }

    #[inline]
    fn displace(&mut self, cpu: usize) {
        if let Some(id) = self.vacate(cpu) {
            self.tally.preemption(id);
            if self.threads[id].overrun {
                self.ordinary.push_back(id);
            }
        }
    }

    #[inline]
    pub fn switch_to(&mut self, id: usize, cpu: usize) {
        let thread = &mut self.threads[id];
        self.tally.migrations(u64::from(thread.begun && thread.last_cpu != Some(cpu)));
        (thread.begun, thread.last_cpu) = (true, Some(cpu));
        let start = self.now + self.settings.switch_cost;
        if start > self.now {
            self.machine.set_remaining(id, thread.budget, start);
        }
        self.begin_spell(id, cpu, start);
    }

    #[inline]
    pub fn begin_spell(&mut self, id: usize, cpu: usize, start: Instant) {
        let Thread { work, budget, overrun, .. } = self.threads[id];
        let leg = self.paces[id].leg_left().unwrap_or(budget);
        let length = if overrun { work } else { work.min(budget).min(leg) };
        self.spells[cpu] = Spell { thread: Some(id), start, end: start + length };
        if let Some(tracer) = self.tracer.as_mut().filter(|_| !overrun) {
            tracer.start(start, id, cpu, budget);
        }
    }

    /// Takes the thread off `cpu`, and charges it for the time that it had.
    #[inline]
    pub fn vacate(&mut self, cpu: usize) -> Option<usize> {
        let spell = std::mem::replace(&mut self.spells[cpu], VACANT);
        let id = spell.thread?;
        let ran = (self.now - spell.start).max(Span::ZERO);
        let thread = &mut self.threads[id];
        thread.work -= ran;
        thread.budget -= ran;
        self.paces[id].spent += ran;
        if let Some(tracer) = self.tracer.as_mut().filter(|_| !thread.overrun) {
            tracer.stop(self.now, id, cpu, thread.budget);
        }
        Some(id)
    }

    #[inline]
    fn end_spell(&mut self, cpu: usize) {
        let Some(id) = self.vacate(cpu) else { return };
        let Thread { job: Some(job), work, budget, granted, wakes, .. } = self.threads[id] else {
            return;
        };
        if work > Span::ZERO && budget > Span::ZERO {
            self.change_leg(id);
            return self.begin_spell(id, cpu, self.now);
        }
        if work > Span::ZERO {
            return self.begin_overrun(id, cpu, &job);
        }
        if self.begins_nap(id) {
            return;
        }
        self.wake_followers(id, job.release);
        let lateness = self.now - job.deadline;
        self.tally.job(id, &job, Some(self.now));
        self.stopped |= lateness > Span::ZERO && self.settings.late == Late::Stop;
        let next = self.take_next_job(id);
        // A grant that an overrun drew forward is the next job's too, so the thread keeps its CPU.
        if granted > wakes && next.is_some() && self.threads[id].wakes <= granted {
            self.emit_miss(id, lateness);
            self.threads[id].begun = true;
            if self.paces[id].is_between_legs() {
                self.change_leg(id);
            }
            return self.begin_spell(id, cpu, self.now);
        }
        self.dismiss(id);
        self.emit(|| Event::Complete { tid: tid(id), used: job.actual });
        self.emit_miss(id, lateness);
        next.inspect(|_| self.grant_at(id, self.threads[id].wakes));
    }

    #[inline]
    fn emit_miss(&mut self, id: usize, lateness: Span) {
        if lateness > Span::ZERO {
            self.emit(|| Event::Miss { tid: tid(id), lateness });
        }
    }
}
