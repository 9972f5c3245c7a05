//! The only `unsafe` code in the crate: system calls that no dependency wraps.

#![allow(unsafe_code)]

pub mod child;
pub mod sched;
pub mod spin;
