//! Asking the loaded scheduler.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use super::{Accepted, Answer, Details, Question, Refusal, SOCKET, Setup, Status, TaggedThread};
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
    change(&Question::Tag { tids: tids.to_vec(), tag, wishes: *wishes })
}

pub fn untag(tids: &[Tid]) -> Result<(), Error> {
    change(&Question::Untag { tids: tids.to_vec() }).map(drop)
}

/// The thread, if it is tagged.
pub fn get(tid: Tid) -> Result<Option<TaggedThread>, Error> {
    Ok(details(tid)?.map(|details| details.thread))
}

pub fn details(tid: Tid) -> Result<Option<Details>, Error> {
    Ok(threads(&Question::Get { tid })?.pop())
}

pub fn list() -> Result<Vec<TaggedThread>, Error> {
    Ok(list_details()?.into_iter().map(|details| details.thread).collect())
}

pub fn list_details() -> Result<Vec<Details>, Error> {
    threads(&Question::List)
}

/// Succeeds once the scheduler is attached and takes tags.
pub fn status() -> Result<Status, Error> {
    match ask(&Question::Status)? {
        Answer::Status(status) => Ok(status),
        other => Err(unwanted(other)),
    }
}

pub(super) fn setup() -> Result<Setup, Error> {
    match ask(&Question::Setup)? {
        Answer::Setup(setup) => Ok(setup),
        other => Err(unwanted(other)),
    }
}

fn change(request: &Question) -> Result<Accepted, Error> {
    match ask(request)? {
        Answer::Done(accepted) => Ok(accepted),
        other => Err(unwanted(other)),
    }
}

fn threads(request: &Question) -> Result<Vec<Details>, Error> {
    match ask(request)? {
        Answer::Threads(threads) => Ok(threads),
        other => Err(unwanted(other)),
    }
}

fn unwanted(response: Answer) -> Error {
    match response {
        Answer::Refused(refusal) => Error::Refused(refusal),
        other => Error::NoAnswer(io::Error::other(format!("unexpected reply {other:?}"))),
    }
}

fn ask(request: &Question) -> Result<Answer, Error> {
    let stream = UnixStream::connect(SOCKET).map_err(|error| match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => Error::NotRunning,
        _ => Error::NoAnswer(error),
    })?;
    exchange(stream, request).map_err(Error::NoAnswer)
}

fn exchange(mut stream: UnixStream, request: &Question) -> io::Result<Answer> {
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    stream.write_all((serde_json::to_string(request)? + "\n").as_bytes())?;
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}
