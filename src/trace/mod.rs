//! The trace: what happened to each job, from a kernel or from the simulator.

mod event;

pub use event::{Event, Header, Holder, Record, Source};
