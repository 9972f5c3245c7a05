//! What the threads that missed were doing, and who had each CPU, while their late jobs lived.

use std::collections::HashMap;

use smart_default::SmartDefault;

use super::log::{ALL_ALONG, Log, Wanted};
use super::{Activity, Heading, Miss, Other};
use crate::cpus::{CpuSet, MAX_CPUS};
use crate::policy::Standing;
use crate::report::latency;
use crate::report::replay::{LONG_AGO, Position, Replay, Untangler};
use crate::time::{Instant, Span};
use crate::trace::{Event, Header, Record, Source};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Doing(Heading),
    /// Only the record that ends a sleep shows whether it was within a job or between two.
    Asleep,
    /// The time goes to whoever has the thread's CPUs.
    Waiting {
        given_up: bool,
    },
}

const fn doing(activity: Activity) -> State {
    State::Doing((activity, None))
}

#[derive(SmartDefault)]
pub(super) struct Thread {
    #[default(Log::new(State::Asleep))]
    pub states: Log<State>,
    #[default(Log::new(CpuSet::EMPTY))]
    pub cpus: Log<CpuSet>,
    /// What its sleep is, if the job goes on after it.
    #[default((Activity::Blocked, None))]
    sleep: Heading,
    /// It waits for a lock. What the records say of its job is then true of the lock's holder.
    lends: bool,
    /// The time of its last `Start`, and what was then left of its WCET.
    started: Option<(Instant, Span)>,
}

pub struct History {
    /// Those that missed, by the replay's ids.
    pub(super) threads: HashMap<usize, Thread>,
    /// For each CPU, what a job that waits for it is held up by.
    pub(super) cpus: Vec<Log<Heading>>,
    wanted: Wanted,
    /// When the last timer was due, and when it fired.
    timer: (Instant, Instant),
    /// The time of the last record, after which any gap began.
    last: Instant,
    /// When the last gap ended.
    resumed: Instant,
    pub(super) margin: Span,
    /// What keeps a thread asleep after its job's release.
    slow_waking: Activity,
}

impl History {
    /// Reads `records` only if there is a case.
    pub fn of(misses: &[Miss], header: &Header, records: impl Iterator<Item = Record>) -> Self {
        let cases = || misses.iter().filter_map(|miss| miss.case);
        let is_simulated = header.source == Source::Simulator;
        let mut history = Self {
            threads: cases().map(|case| (case.task, Thread::default())).collect(),
            cpus: vec![Log::new((Activity::Switch, None)); MAX_CPUS],
            wanted: cases().map(|case| (case.release, case.finish)).collect(),
            timer: (LONG_AGO, LONG_AGO),
            last: LONG_AGO,
            resumed: LONG_AGO,
            margin: header.margin,
            slow_waking: if is_simulated { Activity::LateRelease } else { Activity::LateTimer },
        };
        if history.threads.is_empty() {
            return history;
        }
        let mut replay = Replay::new(header, header.policy);
        let mut records = Untangler::new(records, latency::ceiling(header.source));
        while let Some(record) = records.next(&replay) {
            let id = replay.apply(&record);
            history.note(&record, id, &replay);
            for change in &replay.changes {
                let cpus = change.from.given.into_iter().chain(change.to.given);
                cpus.for_each(|cpu| history.observe_cpu(cpu, record.time, &replay));
            }
            let moved = replay.changes.iter().map(|change| change.id);
            moved.chain(id).for_each(|id| history.observe(id, record.time, &replay));
            history.last = record.time;
        }
        history
    }

    fn note(&mut self, record: &Record, id: Option<usize>, replay: &Replay) {
        let now = record.time;
        match record.event {
            Event::Timer { lateness, .. } => self.timer = (now - lateness, now),
            Event::Restore { cpu } => self.observe_cpu(cpu, now, replay),
            Event::Withhold { cpu, holder } => {
                self.observe_cpu(cpu, now, replay);
                // The holder took the CPU before the scheduler took it from the job.
                for change in &replay.changes {
                    if let Some(Thread { states, .. }) = self.threads.get_mut(&change.id)
                        && states.last() == doing(Activity::Switch)
                    {
                        states.set(ALL_ALONG, doing(holder.into()), &self.wanted);
                    }
                }
            }
            Event::Dropped { .. } => {
                self.resumed = now;
                (0..MAX_CPUS).for_each(|cpu| self.observe_cpu(cpu, self.last, replay));
                for thread in self.threads.values_mut() {
                    thread.states.set(self.last, doing(Activity::Unknown), &self.wanted);
                    (thread.lends, thread.started) = (false, None);
                }
            }
            Event::Blocked { holder: tid, .. } => {
                let Some(thread) = id.and_then(|id| self.threads.get_mut(&id)) else { return };
                let task = replay.id(tid).filter(|&id| !replay.threads[id].gone);
                (thread.sleep, thread.lends) = ((Activity::Lock, Some(Other { tid, task })), true);
                thread.states.set(now, State::Doing(thread.sleep), &self.wanted);
            }
            Event::Woken { .. } => {
                let Some(thread) = id.and_then(|id| self.threads.get_mut(&id)) else { return };
                thread.lends = false;
                thread.states.set(now, State::Asleep, &self.wanted);
            }
            _ => id.into_iter().for_each(|id| self.note_job(record, id, replay)),
        }
    }

    /// Many a record shows what the time before it was.
    fn note_job(&mut self, record: &Record, id: usize, replay: &Replay) {
        let Some(thread) = self.threads.get_mut(&id).filter(|thread| !thread.lends) else { return };
        let (now, last) = (record.time, thread.states.last());
        let mut set = |time, state| thread.states.set(time, state, &self.wanted);
        match (&record.event, last) {
            (Event::Tag { .. }, _) if replay.threads[id].dates.is_none() => {
                set(now, State::Asleep);
            }
            (Event::Release { .. }, State::Asleep | State::Doing((Activity::Unknown, _))) => {
                set(self.resumed, doing(self.slow_waking));
            }
            (Event::Resume { .. }, State::Asleep) => set(ALL_ALONG, State::Doing(thread.sleep)),
            (Event::Overrun { .. }, _) => set(now, doing(Activity::Overrun)),
            (Event::Complete { .. } | Event::Untag { .. }, _) => {
                // A thread that wakes with no budget left gets no record.
                if last == State::Asleep {
                    set(ALL_ALONG, doing(Activity::Overrun));
                }
                set(now, State::Asleep);
                thread.sleep = (Activity::Blocked, None);
            }
            (&Event::Miss { lateness, .. }, State::Asleep)
                if replay.threads[id].dates.is_some_and(|dates| dates.1 + lateness == now) =>
            {
                set(ALL_ALONG, doing(Activity::Overrun));
                set(now, State::Asleep);
            }
            (Event::Preempt { .. }, State::Waiting { .. })
                if now - self.timer.1 <= self.margin / 4 && self.timer.0 < self.timer.1 =>
            {
                set(self.timer.0, doing(Activity::LateTimer));
            }
            (&Event::Start { remaining, .. }, _) => thread.started = Some((now, remaining)),
            // A job is not charged for interrupts.
            (&Event::Stop { remaining, .. }, State::Doing((Activity::Running, _))) => {
                let worked = thread.started.take().map(|(at, before)| at + (before - remaining));
                if let Some(until) = worked.filter(|&until| until < now) {
                    set(until, doing(Activity::Interrupts));
                }
            }
            _ => {}
        }
    }

    /// Brings the state of a job that is ready up to date with the replay.
    fn observe(&mut self, id: usize, now: Instant, replay: &Replay) {
        let Some(thread) = self.threads.get_mut(&id).filter(|thread| !thread.lends) else { return };
        let known = &replay.threads[id];
        let machine = &replay.machines[known.domain];
        let state = match known.position {
            Position { ready: false, .. } => return,
            Position { on_cpu: Some(_), .. } => doing(Activity::Running),
            Position { given: Some(_), .. } => doing(Activity::Switch),
            _ => State::Waiting { given_up: machine.standing(id) == Some(Standing::Lost) },
        };
        thread.states.set(now, state, &self.wanted);
        thread.cpus.set(now, known.cpus & machine.cpus(), &self.wanted);
    }

    fn observe_cpu(&mut self, cpu: usize, now: Instant, replay: &Replay) {
        let rival = |id: usize| Other { tid: replay.threads[id].tid, task: Some(id) };
        let obstacle = match (replay.cpus[cpu].holder, replay.occupant(cpu)) {
            _ if replay.cpus[cpu].in_doubt => (Activity::Unknown, None),
            (Some(holder), _) => (holder.into(), None),
            (None, Some(id)) => (Activity::Behind, Some(rival(id))),
            (None, None) => (Activity::Switch, None),
        };
        self.cpus[cpu].set(now, obstacle, &self.wanted);
    }
}
