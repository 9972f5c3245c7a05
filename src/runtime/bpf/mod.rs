//! The Rust side of the BPF half: loading it, and reading its messages.

mod calls;
mod caps;
mod events;
mod interrupts;
mod kickers;
mod load;
mod polling;
mod ring;

pub use events::decode;
pub use load::Bpf;
pub use ring::Ring;

use crate::sys::bpf::intf;

/// One slot of the job table stands for "no job".
pub const MAX_TAGS: usize = intf::limits_MAX_JOBS as usize - 1;
