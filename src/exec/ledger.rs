//! What the supervisor knows of each thread's tag.
//!
//! While the scheduler answers, it is the authority, since `tag`, `untag` and config rules change
//! tags too. While it is away the ledger answers in its place, and keeps each change for its return.
//! If it has gone altogether, the threads have the [real SCHED_DEADLINE](super::fallback) meanwhile.

use std::collections::BTreeMap;
use std::ops::RangeBounds;

use nix::errno::Errno;

use super::attr::Reservation;
use super::caller::LastCaller;
use super::denial::{Denial, say};
use super::fallback::Fallback;
use super::identity::Identity;
use super::link::{self, Link, Reply};
use crate::runtime::control::{self, Guarantee, PENDING};
use crate::runtime::journal::{Follower, Line, Origin};
use crate::runtime::preflight::Machine;
use crate::runtime::thread::Thread;
use crate::tag::{Tag, Tid, Wishes};

/// Dead threads are swept out whenever the ledger has doubled, and has at least this many entries.
const FIRST_SWEEP: usize = 64;

#[derive(Clone)]
enum State {
    Tagged(Reservation),
    ToTag(Reservation, Identity),
    ToUntag,
}

#[derive(Clone)]
struct Entry {
    thread: Thread,
    state: State,
    fallback: Fallback,
}

#[derive(Default)]
pub struct Ledger {
    entries: BTreeMap<Tid, Entry>,
    swept_to: usize,
    behind: bool,
    pub link: Link,
    /// Those of every tag.
    pub wishes: Wishes,
    pub journal: Follower,
    pub last_caller: LastCaller,
    /// Each is said once: a program with many threads would repeat them.
    said: Vec<Notice>,
}

#[derive(Clone, Copy, PartialEq)]
enum Notice {
    Unproven,
    Pending,
    Away,
    Unpaced,
}

impl Ledger {
    pub fn new(main_thread: &Thread, tag: Option<Tag>, wishes: Wishes) -> Self {
        let reservation = tag.map(|tag| Reservation { tag, flags: 0 });
        let mut ledger = Self { wishes, ..Self::default() };
        ledger.record(main_thread, reservation.map(State::Tagged));
        let privileged = Identity::of(main_thread.tid, true).is_ok_and(|me| me.is_privileged());
        reservation.into_iter().for_each(|asked| ledger.note_asker(main_thread, asked, privileged));
        ledger
    }

    /// Hands the threads to the kernel if the scheduler has gone, or back if it has returned.
    pub fn look_for_scheduler(&mut self) {
        if !self.link.look() {
            return;
        }
        if !self.link.is_gone {
            self.entries.values_mut().for_each(|entry| entry.fallback.take_back(&entry.thread));
            return;
        }
        // Others may have changed a tag, or taken it away.
        if let Some(tags) = self.journal.tags() {
            self.entries.retain(|tid, Entry { thread, state, fallback }| {
                let State::Tagged(reservation) = state else { return true };
                let found = tags.get(tid).filter(|line| line.start_time == thread.start_time);
                let Some(&Line { tag: Some(tag), origin, .. }) = found else { return false };
                reservation.tag = tag;
                fallback.left_with(*reservation, origin == Origin::Root);
                true
            });
        }
        self.sweep();
        self.fall_back(..);
    }

    /// A refusal is told only once every thread has been handed over.
    fn fall_back(&mut self, tids: impl RangeBounds<Tid>) {
        let may_panic = Machine::this().may_panic();
        let mut refused = None;
        for (_, Entry { thread, fallback, .. }) in self.entries.range_mut(tids) {
            if let Err(reason) = fallback.give(thread, may_panic) {
                refused.get_or_insert_with(|| (thread.clone(), reason));
            }
        }
        if let Some((thread, reason)) = refused {
            let unpaced = "it is an ordinary thread until the scheduler is back";
            let message = format!("{unpaced}, and cannot have SCHED_DEADLINE: {reason}");
            self.warn_once(Notice::Unpaced, &thread, &message);
        }
    }

    fn note_asker(&mut self, thread: &Thread, asked: Reservation, privileged: bool) {
        self.entries.entry(thread.tid).and_modify(|entry| entry.fallback.asked(asked, privileged));
    }

    pub fn look_up(&mut self, thread: &Thread) -> Option<Reservation> {
        let known = match self.state(thread) {
            Some(State::ToTag(reservation, _)) => return Some(*reservation),
            Some(State::ToUntag) => return None,
            Some(State::Tagged(reservation)) => Some(*reservation),
            None => None,
        };
        // A loop may ask in every cycle, and the scheduler takes far longer to answer than its journal.
        if let Some(Reservation { tag, .. }) = known
            && let Some(line) = self.journal.tags().and_then(|tags| tags.get(&thread.tid))
            && (line.start_time, line.tag) == (thread.start_time, Some(tag))
        {
            return known;
        }
        let Reply::Done(found) = self.link.ask(|| control::get(thread.tid)) else { return known };
        let flags = known.map_or(0, |reservation| reservation.flags);
        let now = found.map(|found| Reservation { tag: found.tag, flags });
        self.record(thread, now.map(State::Tagged));
        now
    }

    pub fn reserve(
        &mut self,
        thread: &Thread,
        asked: Reservation,
        by: Identity,
    ) -> Result<(), Denial> {
        let (wishes, privileged) = (asked.wishes(self.wishes), by.is_privileged());
        let reply = by.assume(|| self.link.ask(|| link::tag(thread, asked.tag, &wishes)));
        let reason = "we cannot take on the caller's user and groups; run `exec` as root";
        let state = match reply.map_err(|_| Denial(Errno::EPERM, reason.into()))? {
            Reply::Refused(denial) => return Err(denial),
            Reply::Done(accepted) => {
                if let Some(warning) = accepted.warning {
                    self.warn_once(Notice::Unproven, thread, &warning);
                }
                if accepted.guarantee == Guarantee::Pending && wishes.guarantee {
                    self.warn_once(Notice::Pending, thread, PENDING);
                }
                State::Tagged(asked)
            }
            Reply::Away => {
                let message = "the scheduler is not answering, so requests are kept until it does";
                self.warn_once(Notice::Away, thread, message);
                State::ToTag(asked, by)
            }
        };
        self.record(thread, Some(state));
        self.note_asker(thread, asked, privileged);
        if self.link.is_gone {
            self.fall_back(thread.tid..=thread.tid);
        }
        Ok(())
    }

    /// Frees the thread's tag, if it has one.
    pub fn release(&mut self, thread: &Thread) {
        // The kernel would let no unprivileged caller clear the flag that the fallback has added.
        if let Some(entry) = self.entries.get_mut(&thread.tid) {
            entry.fallback.take_back(&entry.thread);
        }
        let away = matches!(self.link.ask(|| control::untag(&[thread.tid])), Reply::Away);
        self.record(thread, away.then_some(State::ToUntag));
    }

    /// Whether some change or some thread may be waiting for the scheduler.
    pub fn is_behind(&self) -> bool {
        self.behind || (self.link.is_gone && !self.entries.is_empty())
    }

    /// Makes the changes that were kept, if the scheduler is back.
    pub fn catch_up(&mut self) {
        if !self.behind || !matches!(self.link.ask(control::status), Reply::Done(_)) {
            return;
        }
        self.behind = false;
        self.sweep();
        let mut entries: Vec<_> = self.entries.values().cloned().collect();
        // A share that has been given up may be what a request needs.
        entries.sort_by_key(|entry| !matches!(entry.state, State::ToUntag));
        for Entry { thread, state, .. } in entries {
            match state {
                State::Tagged(_) => {}
                State::ToUntag => self.release(&thread),
                State::ToTag(asked, by) => self.reserve_late(&thread, asked, by),
            }
        }
    }

    /// The program was told that it succeeded, so a refusal can only be logged.
    fn reserve_late(&mut self, thread: &Thread, asked: Reservation, by: Identity) {
        if let Err(Denial(_, reason)) = self.reserve(thread, asked, by) {
            say(thread, &format!("the scheduler is back, and refuses the kept request: {reason}"));
            self.record(thread, None);
        }
    }

    fn state(&self, thread: &Thread) -> Option<&State> {
        let Entry { thread: known, state, .. } = self.entries.get(&thread.tid)?;
        (known.start_time == thread.start_time).then_some(state)
    }

    fn record(&mut self, thread: &Thread, state: Option<State>) {
        self.behind |= matches!(state, Some(State::ToTag(..) | State::ToUntag));
        let old = self.entries.remove(&thread.tid);
        if let Some(state) = state {
            let goes_on = !matches!(state, State::ToUntag);
            let old = old.filter(|old| goes_on && old.thread.start_time == thread.start_time);
            let fallback = old.map(|old| old.fallback).unwrap_or_default();
            self.entries.insert(thread.tid, Entry { thread: thread.clone(), state, fallback });
        }
        if self.entries.len() >= FIRST_SWEEP.max(2 * self.swept_to) {
            self.sweep();
        }
    }

    fn sweep(&mut self) {
        self.entries.retain(|_, entry| entry.thread.is_alive());
        self.swept_to = self.entries.len();
    }

    fn warn_once(&mut self, notice: Notice, thread: &Thread, message: &str) {
        if !self.said.contains(&notice) {
            self.said.push(notice);
            say(thread, &format!("warning: {message}"));
        }
    }
}
