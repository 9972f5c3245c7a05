//! The control socket, over which threads are tagged: one line of JSON each way for a connection.

mod client;
mod messages;
mod server;
mod setup;

pub use client::{Error, get, list, status, tag, tag_with, untag};
pub use messages::{Accepted, Guarantee, Refusal, RefusalKind, Response, Status, TaggedThread};
pub(crate) use messages::{PENDING, Request};
pub(crate) use server::Server;
pub(crate) use setup::{Setup, no_own_guarantee};

pub use super::adoption::HigherClass;
pub use super::thread::HigherPolicy;

pub const SOCKET: &str = "/run/scx_llzl/control";
