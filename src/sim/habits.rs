//! Threads that wake late, vary their work, wait within a job, and wake each other.

use std::collections::VecDeque;

use super::engine::Engine;
use super::jobs::Arrival;
use super::tracer::tid;
use crate::time::{Instant, Span};
use crate::trace::Event;
use crate::workload::{Step, Steps, Task};

/// How far each thread has come through its habits.
pub(super) struct Routines<'a> {
    tasks: &'a [Task],
    seed: u64,
    routines: Vec<Routine>,
}

#[derive(Default, Clone)]
struct Routine {
    /// The jobs that it has begun.
    jobs: u64,
    steps: Steps,
    /// The nap that ends the work in hand.
    nap: Span,
    followers: Vec<usize>,
    /// The jobs that the thread that it follows has finished: their places on the grid, and when.
    posted: VecDeque<(Instant, Instant)>,
}

impl<'a> Routines<'a> {
    pub fn new(tasks: &'a [Task], seed: u64) -> Self {
        let mut routines = vec![Routine::default(); tasks.len()];
        for (id, task) in tasks.iter().enumerate() {
            task.habits.follows.inspect(|&leader| routines[leader].followers.push(id));
        }
        Self { tasks, seed, routines }
    }

    pub fn follows(&self, id: usize) -> bool {
        self.tasks[id].habits.follows.is_some()
    }

    /// The next job of a thread that follows another, and when it woke for that.
    pub fn take_posted(&mut self, id: usize) -> Option<(Arrival, Instant)> {
        let (grid, woke) = self.routines[id].posted.pop_front()?;
        Some((Arrival::of(&self.tasks[id], grid), woke))
    }

    /// Draws the job's work, and gives how late its release is.
    pub fn begin(&mut self, id: usize, job: &mut Arrival) -> Span {
        let routine = &mut self.routines[id];
        let draw = self.tasks[id].habits.draw(self.seed, id, routine.jobs, job.actual);
        (routine.jobs, routine.steps) = (routine.jobs + 1, self.tasks[id].habits.steps(draw.work));
        job.actual = draw.work;
        draw.offset
    }

    /// The work up to the next nap, or to the job's end.
    pub fn next_work(&mut self, id: usize) -> Span {
        let (routine, mut work) = (&mut self.routines[id], Span::ZERO);
        routine.nap = Span::ZERO;
        while routine.nap == Span::ZERO {
            match routine.steps.next() {
                Some(Step::Work(more)) => work += more,
                Some(Step::Nap(nap)) => routine.nap = nap,
                Some(_) => {}
                None => break,
            }
        }
        work
    }
}

impl Engine<'_> {
    /// The thread has done the work in hand. Says whether it now waits, and its job goes on later.
    #[inline]
    pub(super) fn begins_nap(&mut self, id: usize) -> bool {
        let Some(routines) = &mut self.routines else { return false };
        let nap = routines.routines[id].nap;
        if nap == Span::ZERO {
            return false;
        }
        let thread = &mut self.threads[id];
        (thread.work, thread.napping) = (routines.next_work(id), true);
        self.paces[id].need += nap;
        self.dismiss(id);
        let used = self.paces[id].spent;
        self.emit(|| Event::Complete { tid: tid(id), used });
        self.grant_at(id, self.now + nap);
        true
    }

    /// The thread has finished the job whose place on the grid is `grid`.
    #[inline]
    pub(super) fn wake_followers(&mut self, id: usize, grid: Instant) {
        let Some(routines) = &mut self.routines else { return };
        let followers = routines.routines[id].followers.clone();
        followers
            .iter()
            .for_each(|&next| routines.routines[next].posted.push_back((grid, self.now)));
        for next in followers {
            let theirs =
                self.tasks[next].wcet + self.paces[next].need + self.paces[next].downstream;
            self.paces[id].downstream = theirs.max(self.paces[id].downstream);
            if self.threads[next].job.is_none() {
                self.await_next_job(next);
            }
        }
    }
}
