//! The core of the messages on the control socket. `messages.rs` has the fields that go beside these.

use serde::{Deserialize, Serialize};

use crate::cpus::CpuSet;
use crate::policy::Policy;
use crate::runtime::Engine;
use crate::tag::{Tag, Tid};
use crate::time::Span;

/// A request that names several threads changes all of them or none.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    Tag { tids: Vec<Tid>, tag: Tag },
    Untag { tids: Vec<Tid> },
    Get { tid: Tid },
    List,
    Status,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Response {
    Done { warning: Option<String> },
    Threads(Vec<TaggedThread>),
    Status(Status),
    Refused(Refusal),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TaggedThread {
    pub tid: Tid,
    pub name: String,
    #[serde(flatten)]
    pub tag: Tag,
    /// The CPUs on which its jobs may run.
    pub cpus: CpuSet,
    pub jobs: u64,
    pub missed: u64,
    pub overruns: u64,
    /// Times that another job took its CPU.
    pub preemptions: u64,
}

/// The loaded scheduler's settings.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub pid: u32,
    pub policy: Policy,
    pub engine: Engine,
    pub margin_ns: Span,
    pub domains: Vec<CpuSet>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub kind: RefusalKind,
    /// The cause and the next step.
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RefusalKind {
    /// A malformed request, or a tag that breaks a rule.
    Invalid,
    NoSuchThread,
    NotTagged,
    NotPermitted,
    /// Admission, a bandwidth cap or the limit on tags leaves no room.
    Busy,
}
