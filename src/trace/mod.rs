//! The trace: what happened to each job, from a kernel or from the simulator.
//!
//! docs/trace-format.md describes the file.

mod codec;
mod event;
mod flight;
mod reader;
mod scene;
#[cfg(test)]
mod tests;
mod writer;

pub use event::{Event, Header, Holder, Record, Source};
pub(crate) use flight::Flight;
pub use reader::Reader;
pub use writer::Writer;
pub(crate) use writer::path_for;

/// The first bytes of every trace.
const MAGIC: &[u8; 8] = b"LLZLTRC\n";
/// The version of the format that this build writes, and the newest that it reads.
pub(crate) const VERSION: u32 = 3;
/// Stands in place of a record's kind at the end of a finished trace.
const END: u8 = 0xff;
