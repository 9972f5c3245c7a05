//! Tests of the binary that need neither root nor sched_ext.

#![allow(clippy::unwrap_used)]

mod doctor;
mod run;
mod tags;
