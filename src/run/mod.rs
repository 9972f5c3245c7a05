//! Running a workload with real threads, under one scheduler after another.
//!
//! A [`Stage`] gets the machine under one scheduler. Any number of workloads may then run on it.

mod daemon;
mod notes;
pub(crate) mod rt_app;
mod stage;
pub mod table;
mod under;
mod undo;

pub use daemon::Daemon;
pub use stage::{Loading, Stage};
pub use under::Under;
pub use undo::Undo;

pub use crate::admission::Admit;
