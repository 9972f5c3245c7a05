//! The event loop. At one instant completions come first, then all releases, then the decisions.
//!
//! It stands where the kernel does. The threads run and sleep, the C core makes jobs of that and keeps
//! their budgets and terms, and the policy decides who has each CPU.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::settings::{Late, Settings};
use super::tally::Tally;
use super::threads::{Next, Threads};
use super::tracer::Tracer;
use crate::cpus::CpuSet;
use crate::policy::{Decision, Machine, Reason};
use crate::sys::books::{Books, Cause, Notes};
use crate::sys::bpf::intf;
use crate::time::{Instant, Span};

/// What the kernel knows of a thread.
#[derive(Debug, Clone, Copy, Default)]
struct Control {
    /// When it wakes, or its throttling ends. An entry in `timers` with another time is stale.
    due: Option<Instant>,
    /// Whether the job in hand has had a CPU yet.
    begun: bool,
    last_cpu: Option<usize>,
}

/// A thread's spell on a CPU.
#[derive(Debug, Clone, Copy)]
struct Spell {
    thread: Option<usize>,
    /// When the switch is over.
    start: Instant,
    /// When the work in hand, the budget or the leg will end.
    end: Instant,
    /// Whether the policy gave it the CPU. If not, it is there until a job wants that.
    as_job: bool,
}

const VACANT: Spell =
    Spell { thread: None, start: Instant::NEVER, end: Instant::NEVER, as_job: false };

pub(super) struct Engine<'a> {
    threads: Threads<'a>,
    controls: Vec<Control>,
    books: Books,
    /// One for each thread, or none if the policy keeps no allowances.
    grants: Vec<intf::lane_grant>,
    machine: Machine,
    /// One for each CPU.
    spells: Vec<Spell>,
    /// The throttled threads that have no CPU, oldest first.
    ordinary: VecDeque<usize>,
    timers: BinaryHeap<Reverse<(Instant, usize)>>,
    now: Instant,
    settings: Settings,
    tally: Tally,
    tracer: Option<Tracer<'a>>,
    stopped: bool,
}

impl<'a> Engine<'a> {
    pub fn new(
        threads: Threads<'a>,
        grants: Vec<intf::lane_grant>,
        settings: &Settings,
        mut machine: Machine,
        tracer: Option<Tracer<'a>>,
    ) -> Self {
        let count = threads.tasks.len();
        machine.reserve(count);
        Self {
            tally: Tally::new(threads.tasks, settings.job_log),
            threads,
            controls: vec![Control::default(); count],
            books: Books::new(count, settings.cpus, settings.margin, machine.keeps_allowances()),
            grants,
            machine,
            spells: vec![VACANT; settings.cpus],
            ordinary: VecDeque::new(),
            timers: BinaryHeap::with_capacity(count),
            now: Instant::ZERO,
            settings: *settings,
            tracer,
            stopped: false,
        }
    }

    pub fn run(mut self) -> Tally {
        (0..self.controls.len()).for_each(|id| self.await_next_job(id));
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
            self.fire_timers();
            if let Some(tracer) = self.tracer.as_mut().filter(|_| alarm == self.now) {
                tracer.alarm(alarm);
            }
            alarm = self.decide();
            self.run_ordinary_work();
        }
        // Only a job whose affinity has none of the CPUs is left by now.
        for id in 0..self.controls.len() {
            self.threads.job(id).inspect(|job| self.tally.job(id, job, None));
        }
        self.tally
    }

    /// Moves the clock to the next event, if there is one.
    #[inline]
    fn advance(&mut self, alarm: Instant) -> bool {
        let timer = self.timers.peek().map_or(Instant::NEVER, |next| next.0.0);
        let next = self.spells.iter().fold(alarm.min(timer), |next, spell| next.min(spell.end));
        self.now = self.now.max(next);
        next != Instant::NEVER
    }

    fn await_next_job(&mut self, id: usize) {
        let wakes = self.threads.take_next_job(id);
        self.controls[id].begun = false;
        self.set_timer(id, wakes);
    }

    #[inline]
    fn set_timer(&mut self, id: usize, due: Option<Instant>) {
        self.controls[id].due = due;
        self.timers.extend(due.map(|due| Reverse((due, id))));
    }

    #[inline]
    fn fire_timers(&mut self) {
        while let Some(&Reverse((due, id))) = self.timers.peek().filter(|n| n.0.0 <= self.now) {
            self.timers.pop();
            if self.controls[id].due.take_if(|set| *set == due).is_none() {
                continue;
            }
            if self.books.job(id).is_throttled() { self.end_throttling(id) } else { self.wake(id) }
        }
    }

    #[inline]
    fn wake(&mut self, id: usize) {
        if let Some(request) = self.threads.take_new_tag(id) {
            self.books.tag(id, request, self.grants.get(id));
        }
        let notes = self.books.wake(id, self.threads.cause(id), self.now);
        self.file(id, &notes, None);
    }

    #[inline]
    fn sleep(&mut self, id: usize) {
        self.machine.remove(id);
        let notes = self.books.sleep(id, self.now);
        self.trace(id, &notes);
    }

    fn end_throttling(&mut self, id: usize) {
        let cpu = self.cpu_of(id);
        match cpu {
            Some(cpu) => _ = self.vacate(cpu),
            None => self.ordinary.retain(|&other| other != id),
        }
        let (notes, _) = self.books.do_chore(id, self.now);
        self.file(id, &notes, cpu);
    }

    /// Puts a runnable thread where the core's last change calls for. If it is on a CPU, it stays there.
    #[inline]
    fn file(&mut self, id: usize, notes: &Notes, cpu: Option<usize>) {
        self.trace(id, notes);
        let job = self.books.job(id);
        if job.is_ready() {
            let cpus = self.threads.tasks[id].cpus.unwrap_or(CpuSet::ALL);
            job.queue_in(&mut self.machine, id, cpus, self.controls[id].last_cpu, self.now);
        } else {
            self.set_timer(id, Some(Instant(job.release + job.tag.period)));
            self.machine.remove(id);
            self.ordinary.extend(cpu.is_none().then_some(id));
        }
        if let Some(cpu) = cpu {
            self.begin_spell(id, cpu, self.now, false);
        }
    }

    #[inline]
    fn trace(&mut self, id: usize, notes: &Notes) {
        if let Some(tracer) = &mut self.tracer {
            tracer.change(id, self.books.job(id), notes);
        }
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
                Decision::Assign { job, cpu } => self.hand_over(cpu, job),
                Decision::Preempt { job, cpu, victim, reason } => {
                    self.tally.tasks[victim].preemptions += 1;
                    self.hand_over(cpu, job);
                    if reason == Reason::Overload {
                        self.books.give_up(victim);
                    }
                }
                Decision::Lose { job } => self.books.give_up(job),
                Decision::Promote { job } if self.machine.keeps_allowances() => {
                    self.books.promote(job, self.now);
                    self.copy_terms(job);
                }
                Decision::Promote { .. } => {}
            }
        }
    }

    /// The machine follows the core.
    #[inline]
    fn copy_terms(&mut self, id: usize) {
        let job = self.books.job(id);
        let (terms, progress) = (job.terms(), job.progress());
        if (self.machine.terms(id), self.machine.progress(id)) != (Some(terms), Some(progress)) {
            self.machine.set_terms(id, terms);
            self.machine.set_progress(id, progress);
        }
        if let Some(tracer) = &mut self.tracer {
            tracer.terms(self.now, id, job);
        }
    }

    fn drop_late_jobs(&mut self) {
        loop {
            let late = self.machine.waiting().find(|job| job.latest_start() < self.now);
            let Some(id) = late.map(|job| job.id) else { return };
            self.cpu_of(id).and_then(|cpu| self.vacate(cpu));
            self.threads.job(id).inspect(|job| self.tally.job(id, job, None));
            self.tracer.iter_mut().for_each(|tracer| tracer.miss(self.now, id, Span::ZERO));
            self.sleep(id);
            self.await_next_job(id);
            self.fire_timers();
        }
    }

    /// Gives each vacant CPU to the throttled thread that has waited longest of those that may use it.
    #[inline]
    fn run_ordinary_work(&mut self) {
        if self.ordinary.is_empty() {
            return;
        }
        for cpu in self.machine.free().iter() {
            let may_use =
                |&id: &usize| self.threads.tasks[id].cpus.is_none_or(|it| it.contains(cpu));
            if self.spells[cpu].thread.is_none()
                && let Some(index) = self.ordinary.iter().position(may_use)
                && let Some(id) = self.ordinary.remove(index)
            {
                self.switch_to(id, cpu, false);
            }
        }
    }

    #[inline]
    fn cpu_of(&self, id: usize) -> Option<usize> {
        self.controls[id].last_cpu.filter(|&cpu| self.spells[cpu].thread == Some(id))
    }

    #[inline]
    fn hand_over(&mut self, cpu: usize, id: usize) {
        self.cpu_of(id).and_then(|own| self.vacate(own));
        if let Some(loser) = self.vacate(cpu).filter(|&it| self.books.job(it).is_throttled()) {
            self.tally.tasks[loser].preemptions += 1;
            self.ordinary.push_back(loser);
        }
        self.switch_to(id, cpu, true);
    }

    #[inline]
    fn switch_to(&mut self, id: usize, cpu: usize, as_job: bool) {
        let control = &mut self.controls[id];
        self.tally.migrations += u64::from(control.begun && control.last_cpu != Some(cpu));
        (control.begun, control.last_cpu) = (true, Some(cpu));
        let start = self.now + self.settings.switch_cost;
        if as_job && start > self.now {
            self.machine.set_remaining(id, self.books.job(id).remaining(&self.machine), start);
        }
        self.begin_spell(id, cpu, start, as_job);
    }

    #[inline]
    fn begin_spell(&mut self, id: usize, cpu: usize, start: Instant, as_job: bool) {
        let work = self.threads.work(id);
        let length = if as_job { work.min(self.books.may_run(id)) } else { work };
        self.spells[cpu] = Spell { thread: Some(id), start, end: start + length, as_job };
        if let Some(tracer) = self.tracer.as_mut().filter(|_| as_job) {
            tracer.start(start, id, cpu, self.books.job(id));
        }
    }

    /// Takes the thread off `cpu`, and charges it for the time that it had.
    #[inline]
    fn vacate(&mut self, cpu: usize) -> Option<usize> {
        let spell = std::mem::replace(&mut self.spells[cpu], VACANT);
        let id = spell.thread?;
        let ran = (self.now - spell.start).max(Span::ZERO);
        self.controls[id].begun |= ran > Span::ZERO;
        self.threads.ran(id, ran);
        self.books.charge(id, ran);
        if let Some(tracer) = self.tracer.as_mut().filter(|_| spell.as_job) {
            tracer.stop(self.now, id, cpu, self.books.job(id));
        }
        Some(id)
    }

    #[inline]
    fn end_spell(&mut self, cpu: usize) {
        let as_job = self.spells[cpu].as_job;
        let Some(id) = self.vacate(cpu) else { return };
        match self.threads.next(id, self.now) {
            Next::Work => {}
            Next::Nap(until) => {
                self.sleep(id);
                return self.set_timer(id, Some(until));
            }
            Next::Finish => {
                if !self.finish(id, as_job) {
                    return;
                }
            }
        }
        if !as_job || self.books.may_run(id) > Span::ZERO {
            return self.begin_spell(id, cpu, self.now, as_job);
        }
        match self.books.do_chore(id, self.now) {
            (_, true) => {
                self.copy_terms(id);
                self.begin_spell(id, cpu, self.now, true);
            }
            (notes, false) => self.file(id, &notes, Some(cpu)),
        }
    }

    /// The thread has finished a job. Says whether it goes straight on with the next, unseen by the core.
    #[inline]
    fn finish(&mut self, id: usize, as_job: bool) -> bool {
        let Some(&job) = self.threads.job(id) else { return false };
        let lateness = self.now - job.deadline;
        self.tally.job(id, &job, Some(self.now));
        self.stopped |= lateness > Span::ZERO && self.settings.late == Late::Stop;
        for follower in self.threads.post(id, Cause::Event(as_job.then_some(id)), self.now) {
            self.await_next_job(follower);
        }
        let wakes = self.threads.take_next_job(id);
        self.controls[id].begun = false;
        let goes_on = wakes.is_some_and(|wakes| wakes < self.now) && !self.threads.has_new_tag(id);
        self.tracer.iter_mut().for_each(|tracer| tracer.finish(id, &job));
        if !goes_on {
            self.sleep(id);
            self.set_timer(id, wakes);
        }
        if let Some(tracer) = self.tracer.as_mut().filter(|_| lateness > Span::ZERO) {
            tracer.miss(self.now, id, lateness);
        }
        goes_on
    }
}
