//! Tests of the binary that need neither root nor sched_ext.

#![allow(clippy::unwrap_used)]

mod admit;
mod doctor;
mod experiment;
mod manual;
mod package;
mod probes;
mod report;
mod run;
mod sim;
mod stored;
mod tags;
mod workloads;
