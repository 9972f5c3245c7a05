//! A real-time CPU scheduler for Linux on sched_ext, and the tools around it.
//!
//! Dependencies point one way: [`commands`] use [`runtime`], [`run`] and the offline tools
//! ([`workload`], [`sim`], [`admission`], [`experiment`], [`trace`], [`report`]), and those use
//! [`policy`]. The policy does no I/O. The offline tools need neither root nor sched_ext.

pub mod admission;
pub mod clock;
pub mod commands;
pub mod cpus;
pub mod error;
pub mod experiment;
mod lanes;
pub mod outcome;
pub mod policy;
pub mod report;
pub mod run;
pub mod runtime;
pub mod sim;
pub mod sys;
pub mod tag;
pub mod text;
pub mod time;
pub mod trace;
pub mod workload;
