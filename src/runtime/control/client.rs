//! Asking the loaded scheduler.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use super::SOCKET;
use super::messages::{Accepted, Refusal, Request, Response, Status, TaggedThread};
use crate::tag::{Tag, Tid, Wishes};

const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the scx_llzl scheduler is not running; start it first, with `sudo scx_llzl`")]
    NotRunning,
    #[error("the scheduler did not answer on {SOCKET} ({0}); check that it is not stopped")]
    NoAnswer(io::Error),
    #[error(transparent)]
    Refused(Refusal),
}

/// Tags threads. Returns admission's warning, if it has one.
pub fn tag(tids: &[Tid], tag: Tag) -> Result<Option<String>, Error> {
    Ok(tag_with(tids, tag, &Wishes::default())?.warning)
}

pub fn tag_with(tids: &[Tid], tag: Tag, wishes: &Wishes) -> Result<Accepted, Error> {
    change(&Request::Tag { tids: tids.to_vec(), tag, wishes: *wishes })
}

pub fn untag(tids: &[Tid]) -> Result<(), Error> {
    change(&Request::Untag { tids: tids.to_vec() }).map(drop)
}

/// The thread, if it is tagged.
pub fn get(tid: Tid) -> Result<Option<TaggedThread>, Error> {
    Ok(threads(&Request::Get { tid })?.pop())
}

pub fn list() -> Result<Vec<TaggedThread>, Error> {
    threads(&Request::List)
}

/// Succeeds once the scheduler is attached and takes tags.
pub fn status() -> Result<Status, Error> {
    match ask(&Request::Status)? {
        Response::Status(status) => Ok(status),
        other => Err(unwanted(other)),
    }
}

fn change(request: &Request) -> Result<Accepted, Error> {
    match ask(request)? {
        Response::Done(accepted) => Ok(accepted),
        other => Err(unwanted(other)),
    }
}

fn threads(request: &Request) -> Result<Vec<TaggedThread>, Error> {
    match ask(request)? {
        Response::Threads(threads) => Ok(threads),
        other => Err(unwanted(other)),
    }
}

fn unwanted(response: Response) -> Error {
    match response {
        Response::Refused(refusal) => Error::Refused(refusal),
        other => Error::NoAnswer(io::Error::other(format!("unexpected reply {other:?}"))),
    }
}

pub(super) fn ask(request: &Request) -> Result<Response, Error> {
    let stream = UnixStream::connect(SOCKET).map_err(|error| match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => Error::NotRunning,
        _ => Error::NoAnswer(error),
    })?;
    exchange(stream, request).map_err(Error::NoAnswer)
}

fn exchange(mut stream: UnixStream, request: &Request) -> io::Result<Response> {
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    stream.write_all((serde_json::to_string(request)? + "\n").as_bytes())?;
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}
