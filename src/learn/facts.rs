//! What /proc and the scheduler know of a thread, and the trace does not tell.

use serde::Serialize;

use crate::cpus::CpuSet;
use crate::rules::Owner;
use crate::runtime::control::TaggedThread;
use crate::runtime::thread::{Thread, text, value};
use crate::sys::sched_attr::SchedAttr;
use crate::tag::{Tag, Tid};
use crate::time::Span;

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Facts {
    pub pid: Tid,
    pub executable: Option<String>,
    /// As a rule names its owner.
    pub user: Option<String>,
    pub class: Class,
    /// From 1 to 99 under SCHED_FIFO and SCHED_RR, or if it was adopted from one, and otherwise 0.
    pub priority: u32,
    /// Its parameters under SCHED_DEADLINE, or its tag.
    pub declared: Option<Tag>,
    pub cpus: CpuSet,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Class {
    /// SCHED_OTHER, SCHED_BATCH, SCHED_IDLE or SCHED_EXT, with no tag.
    Ordinary,
    Tagged,
    Fifo,
    Rr,
    Deadline,
}

impl Facts {
    /// `None` if the thread has gone. `tagged` is what our scheduler knows of it.
    pub fn read(tid: Tid, tagged: Option<&TaggedThread>) -> Option<Self> {
        let tag = tagged.map(|thread| thread.tag);
        let former = tagged.and_then(|details| details.adopted_from);
        let thread = Thread::open(tid).ok()?;
        let attributes = SchedAttr::of(tid).ok()?;
        let [wcet, deadline, period] =
            [attributes.runtime, attributes.deadline, attributes.period].map(|it| Span(it as i64));
        let (class, declared) = match attributes.policy {
            libc::SCHED_FIFO => (Class::Fifo, None),
            libc::SCHED_RR => (Class::Rr, None),
            libc::SCHED_DEADLINE => (Class::Deadline, Some(Tag { wcet, deadline, period })),
            _ if tag.is_some() => (Class::Tagged, tag),
            _ => (Class::Ordinary, None),
        };
        let facts = Self {
            pid: process_of(tid)?,
            executable: thread.executable().ok().map(|path| path.to_string_lossy().into()),
            user: Owner::of(&thread).name(),
            class,
            priority: former.map_or(attributes.priority, |class| class.priority),
            declared,
            cpus: thread.affinity().ok()?,
        };
        // An exiting thread has lost its executable.
        thread.is_alive().then_some(facts)
    }

    pub fn class_name(&self) -> String {
        match self.class {
            Class::Ordinary => "ordinary".into(),
            Class::Tagged if self.priority > 0 => "adopted".into(),
            Class::Tagged => "tagged".into(),
            Class::Fifo => format!("SCHED_FIFO {}", self.priority),
            Class::Rr => format!("SCHED_RR {}", self.priority),
            Class::Deadline => "SCHED_DEADLINE".into(),
        }
    }
}

pub fn process_of(tid: Tid) -> Option<Tid> {
    value(&text(tid, "status").ok()?, "Tgid")
}

pub fn parent_of(pid: Tid) -> Option<Tid> {
    value(&text(pid, "status").ok()?, "PPid")
}
