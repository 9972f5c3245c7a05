//! Why a job missed its deadline.
//!
//! A job may wait for as long as it has laxity, so only the time that it loses after reaching zero
//! laxity is held against anything. The cause is whatever took most of that time.

use std::collections::VecDeque;

use serde::Serialize;
use smart_default::SmartDefault;
use strum::{FromRepr, IntoStaticStr};

use crate::cpus::{CpuSet, MAX_CPUS};
use crate::time::{Instant, Span};
use crate::trace::Holder;

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, FromRepr, IntoStaticStr,
)]
#[serde(into = "&str")]
#[strum(serialize_all = "kebab-case")]
pub enum Cause {
    Overrun,
    Overload,
    Blocked,
    HigherClass,
    UntaggedShare,
    LateTimer,
    SlowSwitch,
    Interrupts,
    LateRelease,
    WcetAboveDeadline,
    Unknown,
}

impl From<Holder> for Cause {
    fn from(holder: Holder) -> Self {
        match holder {
            Holder::HigherClass => Self::HigherClass,
            Holder::UntaggedShare => Self::UntaggedShare,
        }
    }
}

/// This many causes, the first, are those that keep a job off its CPU.
const TIMED: usize = Cause::SlowSwitch as usize + 1;

/// The time that each cause has cost one job.
#[derive(Debug, Clone, Copy, Default)]
pub struct Losses {
    by_cause: [Span; TIMED],
    /// CPU time withheld from it while it waited, before zero laxity too.
    withheld: Withheld,
}

impl Losses {
    pub fn add(&mut self, cause: Cause, time: Span) {
        if let Some(loss) = self.by_cause.get_mut(cause as usize) {
            *loss = (*loss + time.max(Span::ZERO)).min(Span::LONGEST);
        }
    }

    pub fn add_withheld(&mut self, before: Withheld, after: Withheld) {
        for ((sum, before), after) in self.withheld.iter_mut().zip(before).zip(after) {
            *sum = (*sum + (after - before).max(Span::ZERO)).min(Span::LONGEST);
        }
    }

    pub fn largest(&self) -> (Cause, Span) {
        let losses =
            (0..TIMED).filter_map(Cause::from_repr).zip(self.by_cause).filter(|loss| loss.1.0 > 0);
        losses.max_by_key(|loss| loss.1).unwrap_or((Cause::Unknown, Span::ZERO))
    }

    /// The cause of a miss by `lateness`. Jobs crowd each other when a CPU is taken from them, so
    /// overload is put down to that if the time taken would have been enough.
    pub fn blame(&self, lateness: Span) -> (Cause, Span) {
        let (cause, time) = self.largest();
        let holders = [Holder::HigherClass, Holder::UntaggedShare];
        let taken = holders.map(|holder| (holder.into(), self.withheld[holder as usize]));
        let enough = |(_, taken): &(Cause, Span)| taken.0 > 0 && *taken >= lateness.min(time);
        taken.into_iter().find(enough).filter(|_| cause == Cause::Overload).unwrap_or((cause, time))
    }
}

/// CPU time that each [`Holder`] has had.
pub type Withheld = [Span; 2];

/// What has held jobs up, apart from other jobs.
#[derive(SmartDefault)]
pub struct Disturbances {
    /// For each CPU, the time withheld in spells that have ended, and the spell in progress.
    #[default(vec![Default::default(); MAX_CPUS])]
    cpus: Vec<(Withheld, Option<(Holder, Instant)>)>,
    ever_withheld: CpuSet,
    /// When the latest late timers expired, and when they fired.
    timers: VecDeque<(Instant, Instant)>,
}

impl Disturbances {
    const TIMERS_KEPT: usize = 32;

    pub fn set_holder(&mut self, cpu: usize, holder: Option<Holder>, now: Instant) {
        self.ever_withheld.insert(cpu);
        let total = self.withheld(CpuSet::from_iter([cpu]), now);
        self.cpus[cpu] = (total, holder.map(|holder| (holder, now)));
    }

    /// Ends every spell, since the records that end them may have been dropped.
    pub fn forget(&mut self, now: Instant) {
        self.ever_withheld.iter().for_each(|cpu| self.set_holder(cpu, None, now));
    }

    /// The time withheld on `cpus` from the trace's start until `now`.
    pub fn withheld(&self, cpus: CpuSet, now: Instant) -> Withheld {
        let mut sum = Withheld::default();
        for cpu in (cpus & self.ever_withheld).iter() {
            let (mut time, spell) = self.cpus[cpu];
            if let Some((holder, since)) = spell {
                time[holder as usize] += (now - since).max(Span::ZERO);
            }
            sum = [0, 1].map(|holder| (sum[holder] + time[holder]).min(Span::LONGEST));
        }
        sum
    }

    pub fn add_timer(&mut self, fired: Instant, lateness: Span) {
        if self.timers.len() == Self::TIMERS_KEPT {
            self.timers.pop_front();
        }
        self.timers.push_back((fired - lateness, fired));
    }

    /// How long after `zero` a timer that was due by then had still not fired.
    pub fn timer_delay(&self, zero: Instant) -> Span {
        let due = self.timers.iter().filter(|(expiry, _)| *expiry <= zero);
        due.map(|&(_, fired)| fired - zero).fold(Span::ZERO, Span::max)
    }
}
