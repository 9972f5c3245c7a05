//! What a policy is: the [`Rules`] trait, what it is shown, and the five that come built in.

mod edf;
mod llf;
mod llzl;
mod llzl_plus;

use super::job::Claim;
use super::machine::Machine;
use super::{Policy, Reason};
use crate::cpus::CpuSet;
use crate::time::{Instant, Span};

/// How often `llf` decides again, unless told otherwise.
pub const DEFAULT_QUANTUM: Span = Span::millis(1);

/// A scheduling policy. The [`Machine`] keeps the accounts, sees to affinity and hands free CPUs to
/// the queue in order; the rules say what that order is, and when a waiting job takes a busy CPU.
///
/// On a kernel these methods are on the decision path, so they should not allocate or block.
pub trait Rules {
    /// A waiting job's place in the queue, among jobs of its standing: the least goes first. It is
    /// asked each time that the job joins the queue.
    fn rank(&self, job: &Claim) -> i64;

    /// What the waiting `job` does when every CPU that it may use has a job.
    fn contend(&self, job: &Claim, contest: &Contest) -> Ruling;

    /// A chance to change a waiting job's standing, before each decision.
    fn review(&self, _view: &View) -> Review {
        Review::Wait(None)
    }

    /// Whether the machine holds jobs to their [`Terms`](super::Terms), as for `llzl-plus`. It then
    /// orders the queue by stage in place of `rank`, promotes jobs itself, and asks about the entitled
    /// ones first.
    fn keeps_allowances(&self) -> bool {
        false
    }
}

/// The answer of [`Rules::contend`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ruling {
    /// Take the CPU of the rival whose id is `victim`.
    Preempt { victim: usize, reason: Reason },
    /// Wait, and so do the jobs behind this one for the same CPUs. The rules are asked again after
    /// every event, and also at this instant if there is one.
    Wait(Option<Instant>),
    /// Wait, but let the next job in the queue contend.
    GiveWay,
    /// Put the waiting job with this id behind all `Normal` jobs, for good, and ask again.
    Lose(usize),
}

/// The answer of [`Rules::review`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Review {
    /// Put the job with this id behind all `Normal` jobs, for good.
    Lose(usize),
    /// Put the job with this id ahead of all `Normal` jobs, for good.
    Promote(usize),
    /// No change, at least until the next event or this instant.
    Wait(Option<Instant>),
}

/// The time and the queue, as the rules see them.
pub struct View<'a> {
    pub now: Instant,
    /// A laxity of this much or less counts as zero.
    pub margin: Span,
    machine: &'a Machine,
}

impl<'a> View<'a> {
    #[inline]
    pub(super) fn new(machine: &'a Machine, now: Instant) -> Self {
        Self { now, margin: machine.margin, machine }
    }

    /// When `job`, if it waits, reaches zero laxity.
    #[inline]
    pub fn zero_time(&self, job: &Claim) -> Instant {
        job.latest_start() - self.margin
    }

    #[inline]
    pub fn at_zero(&self, job: &Claim) -> bool {
        self.zero_time(job) <= self.now
    }

    /// The waiting jobs, in the queue's order.
    pub fn waiting(&self) -> impl Iterator<Item = &Claim> {
        self.machine.queue.iter()
    }

    /// The first `Normal` job in the queue that is at zero laxity.
    pub fn first_at_zero(&self) -> Option<&Claim> {
        self.machine.queue.first_due(self.now)
    }

    /// When a waiting `Normal` job will first reach zero laxity.
    pub fn next_zero_time(&self) -> Option<Instant> {
        self.machine.queue.soonest()
    }
}

/// A [`View`], and the running jobs whose CPUs one waiting job may take.
#[derive(derive_more::Deref)]
pub struct Contest<'a> {
    #[deref(forward)]
    pub(super) view: &'a View<'a>,
    pub(super) cpus: &'a CpuSet,
}

impl<'a> Contest<'a> {
    /// The running jobs, with their accounts brought up to now.
    #[inline]
    pub fn rivals(&self) -> impl Iterator<Item = Claim> {
        let Machine { numbers, table, slots, .. } = self.machine;
        let mine = numbers.iter().filter(|&&cpu| self.cpus.contains(cpu));
        mine.filter_map(|&cpu| table[cpu].job).map(|id| slots[id].claim_at(self.now))
    }

    /// The rival with the greatest `key`. Of equals, the later deadline, then the later release.
    #[inline]
    pub fn rival_with_most<K: Ord>(&self, key: impl Fn(&Claim) -> K) -> Option<Claim> {
        self.rivals().max_by(|a, b| key(a).cmp(&key(b)).then(a.tie_break().cmp(&b.tie_break())))
    }
}

impl Policy {
    /// The policy's rules. Only `llf` has a use for `quantum`.
    pub fn rules(self, quantum: Span) -> Box<dyn Rules + Send> {
        match self {
            Self::LlzlPlus => Box::new(llzl_plus::LlzlPlus),
            Self::Llzl => Box::new(llzl::Llzl),
            Self::Edzl | Self::Edf => Box::new(edf::Edf { promotes: self == Self::Edzl }),
            Self::Llf => Box::new(llf::Llf { quantum: quantum.max(Span(1)) }),
        }
    }
}
