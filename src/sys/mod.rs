//! The only `unsafe` code in the crate: system calls that no dependency wraps.

#![allow(unsafe_code)]
