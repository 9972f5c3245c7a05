//! The classes above sched_ext, and moving a thread out of one and back.
//!
//! An adopted thread has the policy SCHED_EXT, which is scheduled just as SCHED_OTHER is. If it is
//! found with any other, then it or its administrator has chosen that, and it has no class to get back.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::runtime::thread::{HigherPolicy, SCHED_EXT, Thread};
use crate::sys::sched_attr::{RESET_ON_FORK, SchedAttr};
use crate::tag::Tid;

/// A thread's place in a class that outranks every job.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct HigherClass {
    pub policy: HigherPolicy,
    /// From 1 to 99, or 0 under SCHED_DEADLINE.
    pub priority: u32,
    pub reset_on_fork: bool,
}

/// Where the kernel has a thread.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Above(HigherClass),
    /// Where adoption puts it.
    Ext,
    /// Any other policy, or the thread has gone.
    Elsewhere,
}

impl Place {
    pub fn of(tid: Tid) -> Self {
        let Ok(SchedAttr { policy, priority, flags, .. }) = SchedAttr::of(tid) else {
            return Self::Elsewhere;
        };
        let Some(policy) = HigherPolicy::from_repr(policy) else {
            return if policy == SCHED_EXT { Self::Ext } else { Self::Elsewhere };
        };
        Self::Above(HigherClass { policy, priority, reset_on_fork: flags & RESET_ON_FORK != 0 })
    }

    pub fn higher_class(self) -> Option<HigherClass> {
        if let Self::Above(class) = self { Some(class) } else { None }
    }
}

impl HigherClass {
    /// The kernel could refuse to take a SCHED_DEADLINE thread back, having given its bandwidth away.
    pub(crate) fn is_adoptable(self) -> bool {
        self.policy != HigherPolicy::Deadline
    }

    pub(super) fn leave(self, thread: &Thread) -> nix::Result<()> {
        thread.make_ordinary(SCHED_EXT, self.flags())
    }

    pub(super) fn enter(self, tid: Tid) -> nix::Result<()> {
        let policy = self.policy as i32;
        // The flag only takes away, so one that was set meanwhile stays.
        let flags = self.flags() | SchedAttr::of(tid)?.flags & RESET_ON_FORK;
        SchedAttr { policy, priority: self.priority, flags, ..Default::default() }.apply_to(tid)
    }

    fn flags(self) -> u64 {
        if self.reset_on_fork { RESET_ON_FORK } else { 0 }
    }
}

/// `SCHED_FIFO 50`.
impl fmt::Display for HigherClass {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.policy {
            HigherPolicy::Deadline => self.policy.fmt(f),
            policy => write!(f, "{policy} {}", self.priority),
        }
    }
}
