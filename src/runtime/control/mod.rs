//! The control socket, over which threads are tagged: one line of JSON each way for a connection.

mod client;
mod protocol;
mod server;

pub use client::{Error, get, list, status, tag, untag};
pub use protocol::{Refusal, RefusalKind, Request, Response, Status, TaggedThread};

pub(super) use server::Server;

pub const SOCKET: &str = "/run/scx_llzl/control";
