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

pub use super::adoption::{HigherClass, HigherPolicy};

pub const SOCKET: &str = "/run/scx_llzl/control";

/// For the callers that still say `.thread`.
#[derive(Debug)]
pub struct Details {
    pub thread: TaggedThread,
}

impl std::ops::Deref for Details {
    type Target = TaggedThread;
    fn deref(&self) -> &TaggedThread {
        &self.thread
    }
}

pub fn details(tid: crate::tag::Tid) -> Result<Option<Details>, Error> {
    Ok(get(tid)?.map(|thread| Details { thread }))
}

pub fn list_details() -> Result<Vec<Details>, Error> {
    Ok(list()?.into_iter().map(|thread| Details { thread }).collect())
}
