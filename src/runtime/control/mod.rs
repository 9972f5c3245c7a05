//! The control socket, over which threads are tagged: one line of JSON each way for a connection.

mod client;
mod protocol;

pub use client::{Error, get, list, status, tag, untag};
pub use protocol::{Refusal, RefusalKind, Request, Response, Status, TaggedThread};

pub const SOCKET: &str = "/run/scx_llzl/control";
