//! The event loop. At one instant completions come first, then all releases, then the decisions.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::jobs::{Arrival, Source};
use super::tally::Tally;
use super::tracer::{Tracer, tid};
use super::{Late, Settings};
use crate::cpus::CpuSet;
use crate::policy::{Decision, Job, Machine};
use crate::time::{Instant, Span};
use crate::trace::Event;
use crate::workload::Task;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Thread {
    /// The job in hand, or the next to be released. `None` after the last.
    pub job: Option<Arrival>,
    /// The CPU time that the job still needs.
    pub work: Span,
    /// What is left of the WCET that the scheduler granted.
    pub budget: Span,
    /// The release from which that grant dates: the job's own, unless the thread has overrun.
    pub granted: Instant,
    /// When its next grant is due. An entry of the release heap with another time is stale.
    pub due: Option<Instant>,
    /// Whether it has used up its grant, and is ordinary work.
    pub overrun: bool,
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
    /// One for each CPU.
    pub spells: Vec<Spell>,
    /// Threads that have overrun and have no CPU, oldest first.
    pub ordinary: VecDeque<usize>,
    pub now: Instant,
    pub tally: Tally,
    settings: Settings,
    source: Source<'a>,
    releases: BinaryHeap<Reverse<(Instant, usize)>>,
    tracer: Option<Tracer<'a>>,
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
        for id in 0..self.tasks.len() {
            if let Some(job) = self.take_next_job(id) {
                self.grant_at(id, job.release);
            }
        }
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
        thread.job = self.source.next(id, thread.job.map(|job| job.release));
        (thread.work, thread.begun) = (thread.job?.actual, false);
        thread.job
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
        (thread.budget, thread.granted, thread.due) = (job.wcet, release, None);
        let (deadline, remaining) = (release + (job.deadline - job.release), job.wcet);
        let (cpus, last_cpu) = (self.tasks[id].cpus.unwrap_or(CpuSet::ALL), thread.last_cpu);
        self.machine.release(Job { id, release, deadline, remaining, cpus, last_cpu }, self.now);
        self.emit(|| Event::Release { tid: tid(id), release, deadline, remaining });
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
                Decision::Lose { .. } | Decision::Promote { .. } => {}
            }
        }
    }

    fn drop_late_jobs(&mut self) {
        loop {
            let late = self.machine.waiting().find(|job| job.latest_start() < self.now);
            let Some(Job { id, .. }) = late else { return };
            self.machine.remove(id);
            self.threads[id].job.inspect(|job| self.tally.job(id, job, None));
            self.emit(|| Event::Miss { tid: tid(id), lateness: Span::ZERO });
            self.emit(|| Event::Complete { tid: tid(id), used: Span::ZERO });
            if let Some(next) = self.take_next_job(id) {
                self.grant_at(id, next.release);
                self.release_due();
            }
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
        let length = if overrun { work } else { work.min(budget) };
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
        if let Some(tracer) = self.tracer.as_mut().filter(|_| !thread.overrun) {
            tracer.stop(self.now, id, cpu, thread.budget);
        }
        Some(id)
    }

    #[inline]
    fn end_spell(&mut self, cpu: usize) {
        let Some(id) = self.vacate(cpu) else { return };
        let Thread { job: Some(job), work, granted, .. } = self.threads[id] else { return };
        if work > Span::ZERO {
            return self.begin_overrun(id, cpu, &job);
        }
        let lateness = self.now - job.deadline;
        self.tally.job(id, &job, Some(self.now));
        self.stopped |= lateness > Span::ZERO && self.settings.late == Late::Stop;
        let next = self.take_next_job(id);
        // A grant that an overrun drew forward is the next job's too, so the thread keeps its CPU.
        if granted > job.release && next.is_some_and(|next| next.release <= granted) {
            self.emit_miss(id, lateness);
            self.threads[id].begun = true;
            return self.begin_spell(id, cpu, self.now);
        }
        self.machine.remove(id);
        (self.threads[id].overrun, self.threads[id].due) = (false, None);
        self.emit(|| Event::Complete { tid: tid(id), used: job.actual });
        self.emit_miss(id, lateness);
        next.inspect(|next| self.grant_at(id, next.release));
    }

    #[inline]
    fn emit_miss(&mut self, id: usize, lateness: Span) {
        if lateness > Span::ZERO {
            self.emit(|| Event::Miss { tid: tid(id), lateness });
        }
    }
}
