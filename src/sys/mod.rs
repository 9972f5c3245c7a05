//! The only `unsafe` code in the crate: system calls that no dependency wraps.

#![allow(unsafe_code)]

pub mod books;
pub mod bpf;
pub mod child;
pub(crate) mod futex;
pub(crate) mod metronome;
pub(crate) mod pause;
pub(crate) mod process;
pub mod sched;
pub mod sched_attr;
pub(crate) mod seccomp;
pub mod spin;
