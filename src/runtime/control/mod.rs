//! The control socket, over which threads are tagged: one line of JSON each way for a connection.

mod client;
mod messages;
mod protocol;
mod server;
mod setup;

pub use client::{Error, details, get, list, list_details, status, tag, tag_with, untag};
pub(crate) use messages::PENDING;
pub use messages::{Accepted, Details, Guarantee};
pub(super) use messages::{Answer, Question};
pub use protocol::{Refusal, RefusalKind, Request, Response, Status, TaggedThread};

pub(super) use server::Server;
pub(crate) use setup::{Setup, no_own_guarantee};

pub use super::adoption::{HigherClass, HigherPolicy};

pub const SOCKET: &str = "/run/scx_llzl/control";
/// The agent writes to this whenever a tag changes.
pub(super) const JOURNAL: &str = "/run/scx_llzl/tags";
