//! What the simulated programs do: they wake, work, nap within a job, and wake each other.

use std::collections::VecDeque;

use super::jobs::{Arrival, Jobs, default_duration, period};
use crate::bridge::tag_request;
use crate::sys::books::Cause;
use crate::sys::bpf::intf;
use crate::tag::{Tag, Wishes};
use crate::time::{Instant, Span};
use crate::workload::{Habits, Step, Steps, Task};

/// What a thread does when its spell on a CPU ends.
pub(super) enum Next {
    Work,
    Nap(Instant),
    Finish,
}

#[derive(Clone, Copy)]
struct Thread {
    /// The job in hand, or the next to be released. `None` after the last.
    job: Option<Arrival>,
    /// What wakes it next.
    cause: Cause,
    /// The CPU time that the job still needs, up to its next nap.
    work: Span,
    /// The WCET and deadline that the scheduler was last told.
    told: Option<(Span, Span)>,
}

/// How far a thread has come through its habits.
#[derive(Default, Clone)]
struct Routine {
    /// The jobs that it has begun.
    jobs: u64,
    steps: Steps,
    /// The nap that ends the work in hand.
    nap: Span,
    followers: Vec<usize>,
    /// The jobs that the thread that it follows has finished: their places on the grid, when and how.
    posted: VecDeque<(Instant, Instant, Cause)>,
}

pub(super) struct Threads<'a> {
    pub tasks: &'a [Task],
    custom: Option<Jobs<'a>>,
    /// No job is released from then on.
    end: Instant,
    threads: Vec<Thread>,
    /// One for each thread, or none if no thread has a habit.
    routines: Vec<Routine>,
    seed: u64,
    /// On every thread's allowance.
    cap: Option<Span>,
}

impl<'a> Threads<'a> {
    pub fn new(
        tasks: &'a [Task],
        custom: Option<Jobs<'a>>,
        duration: Option<Span>,
        seed: u64,
        cap: Option<Span>,
    ) -> Self {
        let end = match duration {
            None if custom.is_some() => Instant::NEVER,
            _ => Instant::ZERO + duration.unwrap_or_else(|| default_duration(tasks)),
        };
        let has_habits = tasks.iter().any(|task| task.habits != Habits::default());
        let mut routines = vec![Routine::default(); if has_habits { tasks.len() } else { 0 }];
        for (id, task) in tasks.iter().enumerate() {
            task.habits.follows.inspect(|&leader| routines[leader].followers.push(id));
        }
        let idle = Thread { job: None, cause: Cause::Event(None), work: Span::ZERO, told: None };
        Self { tasks, custom, end, threads: vec![idle; tasks.len()], routines, seed, cap }
    }

    #[inline]
    pub fn job(&self, id: usize) -> Option<&Arrival> {
        self.threads[id].job.as_ref()
    }

    #[inline]
    pub fn cause(&self, id: usize) -> Cause {
        self.threads[id].cause
    }

    #[inline]
    pub fn work(&self, id: usize) -> Span {
        self.threads[id].work
    }

    #[inline]
    pub fn ran(&mut self, id: usize, ran: Span) {
        self.threads[id].work -= ran;
    }

    /// Whether the job in hand needs another tag than the thread has.
    #[inline]
    pub fn has_new_tag(&self, id: usize) -> bool {
        let Thread { job, told, .. } = &self.threads[id];
        job.map(|job| (job.wcet, job.deadline - job.release)) != *told
    }

    /// That tag. A task with no period has one so long that its budget is never renewed.
    #[inline]
    pub fn take_new_tag(&mut self, id: usize) -> Option<intf::tag_request> {
        let (task, job) = (&self.tasks[id], self.job(id).filter(|_| self.has_new_tag(id))?);
        let period = period(task).unwrap_or(Span::LONGEST);
        let tag = Tag { wcet: job.wcet, deadline: job.deadline - job.release, period };
        self.threads[id].told = Some((tag.wcet, tag.deadline));
        let wishes = task.wishes();
        let allowance = wishes.allowance.into_iter().chain(self.cap).min();
        Some(tag_request(tag, &Wishes { allowance, ..wishes }))
    }

    /// Gives the time at which the thread may begin its next job, if it has one yet.
    #[inline]
    pub fn take_next_job(&mut self, id: usize) -> Option<Instant> {
        let (task, thread) = (&self.tasks[id], &mut self.threads[id]);
        let last = thread.job.take().map(|job| job.release);
        thread.told = thread.told.filter(|_| task.period.is_some());
        let (mut job, mut wakes, event) = if task.habits.follows.is_some() {
            let (grid, posted, cause) = self.routines[id].posted.pop_front()?;
            (Arrival::of(task, grid), posted, Some(cause))
        } else {
            let job = match (&mut self.custom, last) {
                (Some(next), _) => next(id)?,
                (None, None) => Arrival::of(task, task.release),
                (None, Some(last)) => Arrival::of(task, last + period(task)?),
            };
            let release = (job.release < self.end).then_some(job.release)?;
            (job, release, self.custom.is_some().then_some(Cause::Event(None)))
        };
        thread.work = job.actual;
        if let Some(routine) = self.routines.get_mut(id) {
            let draw = task.habits.draw(self.seed, id, routine.jobs, job.actual);
            (routine.jobs, routine.steps) = (routine.jobs + 1, task.habits.steps(draw.work));
            (job.actual, wakes, thread.work) =
                (draw.work, wakes + draw.offset, routine.next_work());
        }
        (thread.job, thread.cause) = (Some(job), event.unwrap_or(Cause::Timer(wakes)));
        Some(wakes)
    }

    #[inline]
    pub fn next(&mut self, id: usize, now: Instant) -> Next {
        let thread = &mut self.threads[id];
        if thread.work > Span::ZERO {
            return Next::Work;
        }
        let Some(routine) = self.routines.get_mut(id).filter(|it| it.nap > Span::ZERO) else {
            return Next::Finish;
        };
        let until = now + routine.nap;
        (thread.work, thread.cause) = (routine.next_work(), Cause::Nap(until));
        Next::Nap(until)
    }

    /// Tells the thread's followers that it has finished its job, and gives those that were waiting.
    #[inline]
    pub fn post(&mut self, id: usize, cause: Cause, now: Instant) -> Vec<usize> {
        let (Some(routine), Some(job)) = (self.routines.get(id), self.threads[id].job) else {
            return Vec::new();
        };
        let mut followers = routine.followers.clone();
        for &follower in &followers {
            self.routines[follower].posted.push_back((job.release, now, cause));
        }
        followers.retain(|&follower| self.threads[follower].job.is_none());
        followers
    }
}

impl Routine {
    /// The work up to the next nap, or to the job's end.
    fn next_work(&mut self) -> Span {
        let mut work = Span::ZERO;
        self.nap = Span::ZERO;
        while self.nap == Span::ZERO {
            match self.steps.next() {
                Some(Step::Work(more)) => work += more,
                Some(Step::Nap(nap)) => self.nap = nap,
                Some(_) => {}
                None => break,
            }
        }
        work
    }
}
