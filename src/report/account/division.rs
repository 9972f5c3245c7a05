//! Cutting each late job's life into parts.
//!
//! In a lasting overload the lives of one thread's jobs overlap more and more. So each thread's
//! history is added up once, and a job's parts are the totals at its finish less those at its release.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use super::history::{History, State, Thread};
use super::{Activity, Case, Heading, Miss, Part};
use crate::cpus::CpuSet;
use crate::time::{Instant, Span};

/// A wait that spans more of one CPU's switches is divided as the last so many were.
const MOST_SWITCHES: usize = 256;
/// A thread's totals tell this many others apart, and a job's parts name the longest few.
const MOST_HEADINGS: usize = 128;
const MOST_NAMED: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Mark {
    Release,
    Began,
    Finish,
}

#[derive(Default, Clone)]
pub struct Totals(BTreeMap<Heading, Span>);

/// The parts of each miss.
pub fn divide(misses: &[Miss], history: &History) -> Vec<Vec<Part>> {
    let mut marks = Vec::new();
    for (index, miss) in misses.iter().enumerate() {
        let Some(Case { task, release, began, finish, .. }) = miss.case else { continue };
        let times = [(release, Mark::Release), (began, Mark::Began), (finish, Mark::Finish)];
        marks.extend(times.map(|(time, mark)| (task, time, mark, index)));
    }
    marks.sort_unstable();
    let mut parts = vec![Vec::new(); misses.len()];
    // For each job that is alive, what is to be taken from the totals at its finish.
    let mut alive: HashMap<usize, Totals> = HashMap::new();
    let (mut totals, mut clock) = (Totals::default(), Instant::ZERO);
    for (task, time, mark, index) in marks {
        if alive.is_empty() {
            totals.0.clear();
        } else {
            totals.add_history(&history.threads[&task], clock, time, history);
        }
        clock = time;
        let before = alive.entry(index).or_insert_with(|| totals.clone());
        match mark {
            Mark::Release => {}
            Mark::Began => before.disown_work(&totals),
            Mark::Finish => {
                parts[index] = totals.parts_since(before);
                alive.remove(&index);
            }
        }
    }
    parts
}

impl Totals {
    fn get(&self, heading: Heading) -> Span {
        self.0.get(&heading).copied().unwrap_or_default()
    }

    fn add(&mut self, heading: Heading, time: Span) {
        let has_room = self.0.len() < MOST_HEADINGS || self.0.contains_key(&heading);
        *self.0.entry((heading.0, heading.1.filter(|_| has_room))).or_default() += time;
    }

    pub fn add_history(&mut self, thread: &Thread, from: Instant, to: Instant, history: &History) {
        for (start, end, state) in thread.states.between(from, to) {
            match state {
                State::Doing(heading) => self.add(heading, end - start),
                State::Asleep => self.add((Activity::Unknown, None), end - start),
                State::Waiting { given_up } => {
                    for (start, end, cpus) in thread.cpus.between(start, end) {
                        self.add_wait((start, end), cpus, given_up, history);
                    }
                }
            }
        }
    }

    /// Each CPU that the job could have used answers for an equal share of the wait.
    fn add_wait(
        &mut self,
        (from, to): (Instant, Instant),
        cpus: CpuSet,
        given_up: bool,
        history: &History,
    ) {
        if cpus.is_empty() {
            return self.add((Activity::Unknown, None), to - from);
        }
        let mut shares = Shares { time: to - from, weight: cpus.len() as i64 };
        for cpu in cpus.iter() {
            let stays = || history.cpus[cpu].between(from, to).rev();
            let covered = to - stays().nth(MOST_SWITCHES - 1).map_or(from, |stay| stay.0);
            let mut shares = Shares { time: shares.take(1), weight: covered.0 };
            for (start, end, (activity, other)) in stays().take(MOST_SWITCHES) {
                let is_choice = given_up && activity == Activity::Behind;
                let activity = if is_choice { Activity::GivenUp } else { activity };
                self.add((activity, other), shares.take((end - start).0));
            }
        }
    }

    /// Makes what the thread has run between these totals and `now` count as an earlier job's.
    fn disown_work(&mut self, now: &Self) {
        for heading in [(Activity::Running, None), (Activity::Overrun, None)] {
            let work = now.get(heading) - self.get(heading);
            self.add(heading, work);
            self.add((Activity::EarlierJob, None), -work);
        }
    }

    fn parts_since(&self, before: &Self) -> Vec<Part> {
        let mut since = self.clone();
        before.0.iter().for_each(|(&heading, &time)| *since.0.entry(heading).or_default() -= time);
        let named = since.parts().into_iter().filter(|part| part.other.is_some());
        for Part { activity, other, time, .. } in named.skip(MOST_NAMED) {
            since.0.remove(&(activity, other));
            since.add((activity, None), time);
        }
        since.parts()
    }

    pub fn parts(&self) -> Vec<Part> {
        let part = |(&(activity, other), &time): (&Heading, &Span)| Part {
            activity,
            other,
            time,
            name: None,
        };
        let mut parts = Vec::from_iter(self.0.iter().map(part).filter(|part| part.time.0 != 0));
        parts.sort_by_key(|part| Reverse(part.time));
        parts
    }
}

/// Hands out a time in proportion to weights, so that rounding loses none of it.
struct Shares {
    time: Span,
    weight: i64,
}

impl Shares {
    fn take(&mut self, weight: i64) -> Span {
        let share = i128::from(self.time.0) * i128::from(weight) / i128::from(self.weight.max(1));
        (self.time, self.weight) = (self.time - Span(share as i64), self.weight - weight);
        Span(share as i64)
    }
}
