//! The C core's books on each thread's jobs, compiled for the host. See src/sim/books.c.

use super::bpf::skel::types::{lane, notes, program};
use super::bpf::{Job, intf};
use crate::time::{Instant, Span};

/// What a change to a job did.
pub type Notes = notes;

#[repr(C)]
struct Raw {
    jobs: *mut Job,
    lanes: *mut lane,
    program: *mut program,
    margin: i64,
    keeps_allowances: bool,
}

unsafe extern "C" {
    fn scx_llzl_tag(books: &Raw, request: &intf::tag_request, grant: Option<&intf::lane_grant>);
    fn scx_llzl_wake(books: &Raw, slot: u32, notes: &mut Notes, expiry: i64, site: u32, waker: u32);
    fn scx_llzl_sleep(books: &Raw, slot: u32, notes: &mut Notes);
    fn scx_llzl_charge(books: &Raw, slot: u32, ran: i64);
    fn scx_llzl_may_run(books: &Raw, slot: u32) -> i64;
    fn scx_llzl_do_chore(books: &Raw, slot: u32, notes: &mut Notes) -> bool;
    fn scx_llzl_promote(books: &Raw, slot: u32, now: i64);
    fn scx_llzl_give_up(books: &Raw, slot: u32);
}

/// What wakes a thread.
#[derive(Debug, Clone, Copy)]
pub enum Cause {
    /// The timer of its next job, which was to expire at this time.
    Timer(Instant),
    /// The same for a nap within its job.
    Nap(Instant),
    /// What it waits for has come, perhaps from the job of this thread.
    Event(Option<usize>),
}

/// The sites of src/bpf/core/job/boundaries.h: where a thread waits for its next job, and where it naps.
const SITE_TOP: u32 = intf::site_SITE_OTHERS;
const SITE_NAP: u32 = 2 * SITE_TOP;

/// Threads are numbered from 0, and are all of one program. Every slot and lane that a job names is in the tables, as each is
/// checked on its way in.
pub struct Books {
    jobs: Vec<Job>,
    lanes: Vec<lane>,
    program: program,
    margin: Span,
    keeps_allowances: bool,
}

macro_rules! call {
    ($books:ident.$function:ident($($argument:expr),*)) => {{
        let Books { margin: Span(margin), keeps_allowances, .. } = *$books;
        let (jobs, lanes) = ($books.jobs.as_mut_ptr(), $books.lanes.as_mut_ptr());
        let program = &raw mut $books.program;
        // SAFETY: the tables are borrowed for the call, and have every slot and lane that it meets.
        unsafe { $function(&Raw { jobs, lanes, program, margin, keeps_allowances }, $($argument),*) }
    }};
}

impl Books {
    pub fn new(threads: usize, cpus: usize, margin: Span, keeps_allowances: bool) -> Self {
        // Slot 0 stands for "no job", and a job with no lane names lane 0.
        let (jobs, lanes) = (vec![Job::default(); threads + 1], vec![lane::default(); cpus.max(1)]);
        Self { jobs, lanes, program: program::default(), margin, keeps_allowances }
    }

    #[inline]
    pub fn job(&self, thread: usize) -> &Job {
        &self.jobs[thread + 1]
    }

    #[inline]
    fn slot(&self, thread: usize) -> u32 {
        assert!(thread < self.jobs.len() - 1);
        thread as u32 + 1
    }

    /// Gives a thread that is asleep a tag, as if it had never had one.
    pub fn tag(&mut self, thread: usize, tag: intf::tag_request, grant: Option<&intf::lane_grant>) {
        let mut legs = grant.into_iter().flat_map(|grant| &grant.legs);
        assert!(tag.tag.period > 0 && legs.all(|leg| (leg.lane as usize) < self.lanes.len()));
        let request = intf::tag_request { slot: self.slot(thread), ..tag };
        call!(self.scx_llzl_tag(&request, grant));
    }

    #[inline]
    pub fn wake(&mut self, thread: usize, cause: Cause, now: Instant) -> Notes {
        let (expiry, site, waker) = match cause {
            // An expiry of 0 stands for none, and the core takes none to be after `now`.
            Cause::Timer(expiry) => (expiry.0.max(1), SITE_TOP, 0),
            Cause::Nap(expiry) => (expiry.0, SITE_NAP, 0),
            Cause::Event(waker) => (0, SITE_TOP, waker.map_or(0, |waker| self.slot(waker))),
        };
        let (slot, mut notes) = (self.slot(thread), notes_at(now));
        call!(self.scx_llzl_wake(slot, &mut notes, expiry, site, waker));
        notes
    }

    #[inline]
    pub fn sleep(&mut self, thread: usize, now: Instant) -> Notes {
        let (slot, mut notes) = (self.slot(thread), notes_at(now));
        call!(self.scx_llzl_sleep(slot, &mut notes));
        notes
    }

    #[inline]
    pub fn charge(&mut self, thread: usize, ran: Span) {
        let slot = self.slot(thread);
        call!(self.scx_llzl_charge(slot, ran.0));
    }

    /// How long a ready job may run before its budget or its leg ends.
    #[inline]
    pub fn may_run(&mut self, thread: usize) -> Span {
        let slot = self.slot(thread);
        Span(call!(self.scx_llzl_may_run(slot)))
    }

    /// That time is up, or a throttled thread's next period has come. Says whether only a leg ended.
    pub fn do_chore(&mut self, thread: usize, now: Instant) -> (Notes, bool) {
        let (slot, mut notes) = (self.slot(thread), notes_at(now));
        let ends_leg = call!(self.scx_llzl_do_chore(slot, &mut notes));
        (notes, ends_leg)
    }

    #[inline]
    pub fn promote(&mut self, thread: usize, now: Instant) {
        let slot = self.slot(thread);
        call!(self.scx_llzl_promote(slot, now.0));
    }

    pub fn give_up(&mut self, thread: usize) {
        let slot = self.slot(thread);
        call!(self.scx_llzl_give_up(slot));
    }
}

#[inline]
fn notes_at(now: Instant) -> Notes {
    Notes { now: now.0, ..Notes::default() }
}
