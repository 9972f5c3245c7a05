//! A breach of the rules, as the report lists it.

use serde::Serialize;

use crate::report::replay::Thread;
use crate::tag::Tid;
use crate::time::Instant;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, strum::IntoStaticStr)]
#[serde(into = "&str")]
#[strum(serialize_all = "kebab-case")]
pub enum Kind {
    /// The job was right to preempt, but the policy would have displaced another.
    WrongVictim,
    /// The policy would have left the job waiting.
    NeedlessPreemption,
    /// The policy would have had the job preempt, and it did not.
    MissingPreemption,
    /// A CPU was idle, or ran untagged work, while a job that may use it waited.
    IdleCpu,
    /// Another waiting job should have had the CPU.
    WrongJob,
    /// A job was ranked as lost while it could still finish in time.
    NeedlessLoss,
    /// No policy allows it: the job or the CPU was not to be had.
    Impossible,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Violation {
    pub kind: Kind,
    pub(crate) time_ns: Instant,
    pub(crate) task: String,
    pub(crate) tid: Tid,
    pub(crate) cpu: Option<usize>,
    /// What the task did, as a phrase that follows its name.
    pub(crate) detail: String,
}

impl Violation {
    pub(super) fn of(
        kind: Kind,
        time: Instant,
        thread: &Thread,
        cpu: Option<usize>,
        detail: String,
    ) -> Self {
        Self { kind, time_ns: time, task: thread.name.clone(), tid: thread.tid, cpu, detail }
    }
}
