//! A real-time CPU scheduler for Linux on sched_ext, and the tools around it.
//!
//! These parts are meant for other programs:
//!
//! | To | Use |
//! |---|---|
//! | Write a policy | [`policy`] |
//! | Try it on a job table or an rt-app file | [`workload`], [`sim`], [`outcome`] |
//! | Make it the system's scheduler | [`run_user_engine`], [`runtime::user`] |
//! | Read and write traces | [`trace`] |
//! | Tag threads, and read their counts | [`runtime::control`] |
//!
//! They share the types of [`time`], [`cpus`], [`tag`] and [`error`]. The policy does no I/O, and only
//! [`runtime`] needs root or sched_ext.
//!
//! The modules that these pages leave out are public for the sake of our own programs, tests and
//! benchmarks.

mod admission;
mod agent;
mod bridge;
#[doc(hidden)]
pub mod clock;
mod commands;
pub mod cpus;
mod doctor;
pub mod error;
mod exec;
#[doc(hidden)]
pub mod experiment;
mod lanes;
mod learn;
pub mod misses;
pub mod outcome;
mod paths;
pub mod policy;
#[doc(hidden)]
pub mod report;
#[doc(hidden)]
pub mod rules;
#[doc(hidden)]
pub mod run;
pub mod runtime;
pub mod sim;
#[doc(hidden)]
pub mod sys;
pub mod tag;
mod text;
pub mod time;
pub mod trace;
pub mod workload;

#[doc(hidden)]
pub use commands::Cli;
pub use commands::run_user_engine;
