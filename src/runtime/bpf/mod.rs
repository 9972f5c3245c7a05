//! The Rust side of the BPF half: loading it, and reading its messages.

mod calls;
mod caps;
mod events;
mod kickers;
mod load;
mod polling;
mod ring;

pub use events::{Observed, decode};
pub use load::Bpf;
pub use ring::Ring;

use crate::policy::Reason;
use crate::sys::bpf::{Job, intf};

/// One slot of the job table stands for "no job".
pub const MAX_TAGS: usize = intf::limits_MAX_JOBS as usize - 1;

/// In the order of the BPF half's `enum reason`.
const REASONS: [Reason; 5] =
    [Reason::ZeroLaxity, Reason::Crowd, Reason::VictimLost, Reason::Overload, Reason::Priority];

pub fn reason_code(reason: Reason) -> u32 {
    REASONS.iter().position(|&known| known == reason).unwrap_or_default() as u32
}

impl Job {
    pub(crate) fn is_linked(&self) -> bool {
        u32::from(self.state) == intf::job_state_JOB_LINKED
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.is_linked() || u32::from(self.state) == intf::job_state_JOB_WAITING
    }

    pub(crate) fn is_lending(&self) -> bool {
        self.loan.entry != 0
    }

    /// Whether it has overrun, and wishes to outweigh other untagged work meanwhile.
    pub(crate) fn is_reclaiming(&self) -> bool {
        u32::from(self.state) == intf::job_state_JOB_THROTTLED
            && self.wishes.flags & intf::wish_flags_WISH_RECLAIM != 0
    }

    /// Whether the thread waits for the policy, instead of running as untagged work.
    pub(crate) fn is_held(&self) -> bool {
        u32::from(self.state) == intf::job_state_JOB_PARKED
            || (self.is_ready() && self.allowed != 0)
    }
}
