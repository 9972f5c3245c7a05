//! What a trace holds.

use serde::{Deserialize, Serialize};

use crate::cpus::CpuSet;
use crate::policy::{Policy, Progress, Reason, Terms};
use crate::tag::{Tag, Tid};
use crate::time::{Instant, Span};

/// The settings under which a trace was made.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Header {
    pub source: Source,
    pub policy: Policy,
    #[serde(rename = "margin_ns")]
    pub margin: Span,
    /// The CPUs that may run jobs, in groups. The policy runs within each group.
    pub domains: Vec<CpuSet>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Source {
    KernelEngine,
    UserEngine,
    Simulator,
}

/// An event and its time. A kernel's records are in the order in which CPUs wrote them, so times
/// can step back by some microseconds from one record to the next.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Record {
    #[serde(rename = "time_ns")]
    pub time: Instant,
    #[serde(flatten)]
    pub event: Event,
}

/// Who has a CPU that jobs may not use. Traces number these in this order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, strum::FromRepr, strum::IntoStaticStr)]
#[serde(into = "&str")]
#[strum(serialize_all = "kebab-case")]
pub enum Holder {
    /// A SCHED_FIFO, SCHED_RR or SCHED_DEADLINE thread.
    HigherClass,
    /// Untagged work, taking its guaranteed share.
    UntaggedShare,
}

/// A thread has one job at a time, so `tid` also names the job. `remaining` is what is left of the
/// job's WCET, and is negative once it has used more.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
pub enum Event {
    /// A thread is tagged, or its tag or name changes.
    Tag { tid: Tid, name: String, tag: Tag },
    /// The CPUs, all of one domain, on which the thread's jobs may run from now on.
    Affinity { tid: Tid, cpus: CpuSet },
    /// The thread lost its tag or exited, and its job is gone.
    Untag { tid: Tid },
    /// A job is ready, and replaces the thread's last one. `release` may be before the record's time.
    Release { tid: Tid, release: Instant, deadline: Instant, remaining: Span },
    /// Decided: the job gets a CPU that no job had.
    Assign { tid: Tid, cpu: usize, laxity: Span },
    /// Decided: the job gets `victim`'s CPU, and `victim` waits.
    Preempt { tid: Tid, cpu: usize, laxity: Span, victim: Tid, victim_laxity: Span, reason: Reason },
    /// Decided: the waiting job can no longer finish in time, or is given up in an overload, and
    /// ranks behind the others. So does the victim of a `Preempt` for [`Reason::Overload`].
    Lost { tid: Tid, laxity: Span },
    /// A waiting job has reached zero laxity.
    ZeroLaxity { tid: Tid, laxity: Span },
    /// Done: the job begins to run.
    Start { tid: Tid, cpu: usize, remaining: Span },
    /// Done: the job stops running, for whatever cause.
    Stop { tid: Tid, cpu: usize, remaining: Span },
    /// The thread slept or yielded. Its job is complete, unless a `Resume` follows.
    Complete { tid: Tid, used: Span },
    /// The thread woke and its job goes on: it had only blocked.
    Resume { tid: Tid, remaining: Span },
    /// The job ended after its deadline, or was still unfinished when the next one replaced it.
    Miss { tid: Tid, lateness: Span },
    /// The job used up its WCET. It gives up its CPU, and goes on as untagged work.
    Overrun { tid: Tid, used: Span },
    /// A timer fired, `lateness` after the time that it was set for.
    Timer { cpu: usize, lateness: Span },
    /// Jobs may not use the CPU. The job that had it waits.
    Withhold { cpu: usize, holder: Holder },
    /// Jobs may use the CPU again.
    Restore { cpu: usize },
    /// Events were lost about here, because the trace's reader fell behind.
    Dropped { count: u64 },
    /// Under `llzl-plus`: the job's terms, and how far it has come through them. One follows each
    /// `Release` and `Resume`, and each change of either but a loss.
    Terms {
        tid: Tid,
        #[serde(flatten)]
        terms: Terms,
        #[serde(flatten)]
        progress: Progress,
    },
    /// The job waits for a lock that `holder` has. Until `Woken`, it is `holder` that runs
    /// whenever the job does.
    Blocked { tid: Tid, holder: Tid },
    /// The job's own thread goes on.
    Woken { tid: Tid },
    /// The thread gets a new deadline and budget with no new job, and had `used` this much of the last.
    /// The policy goes by these dates from the `Resume` that follows.
    Replenish { tid: Tid, release: Instant, deadline: Instant, used: Span },
    /// This many more of its periods have begun while the thread was at work, and `missed` of those jobs
    /// are late already.
    Behind { tid: Tid, jobs: u64, missed: u64 },
    /// The job may have ended unseen, so it is not known whether it missed. Or that no longer `holds`.
    Unclear { tid: Tid, holds: bool },
    /// The thread has just woken to handle a signal, which is no part of its job.
    Signalled { tid: Tid },
}

impl Event {
    /// The thread that the event is about.
    pub fn tid(&self) -> Option<Tid> {
        match *self {
            Self::Tag { tid, .. }
            | Self::Affinity { tid, .. }
            | Self::Untag { tid }
            | Self::Release { tid, .. }
            | Self::Assign { tid, .. }
            | Self::Preempt { tid, .. }
            | Self::Lost { tid, .. }
            | Self::ZeroLaxity { tid, .. }
            | Self::Start { tid, .. }
            | Self::Stop { tid, .. }
            | Self::Complete { tid, .. }
            | Self::Resume { tid, .. }
            | Self::Miss { tid, .. }
            | Self::Overrun { tid, .. }
            | Self::Terms { tid, .. }
            | Self::Blocked { tid, .. }
            | Self::Woken { tid }
            | Self::Replenish { tid, .. }
            | Self::Behind { tid, .. }
            | Self::Unclear { tid, .. }
            | Self::Signalled { tid } => Some(tid),
            Self::Timer { .. }
            | Self::Withhold { .. }
            | Self::Restore { .. }
            | Self::Dropped { .. } => None,
        }
    }
}
