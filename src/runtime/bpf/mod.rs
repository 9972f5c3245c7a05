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
use crate::sys::bpf::intf;

/// One slot of the job table stands for "no job".
pub const MAX_TAGS: usize = intf::limits_MAX_JOBS as usize - 1;

/// In the order of the BPF half's `enum reason`.
const REASONS: [Reason; 5] =
    [Reason::ZeroLaxity, Reason::Crowd, Reason::VictimLost, Reason::Overload, Reason::Priority];

pub fn reason_code(reason: Reason) -> u32 {
    REASONS.iter().position(|&known| known == reason).unwrap_or_default() as u32
}
