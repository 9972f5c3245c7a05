//! The scheduler's end of the socket. It never blocks, so no client can hold up another.

use std::cmp::Reverse;
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags};
use nix::sys::socket::{UnixCredentials, getsockopt, sockopt};

use super::SOCKET;
use super::messages::{Refusal, RefusalKind, Request, Response};
use crate::clock::now;
use crate::time::{Instant, Span};

/// Room for a request that names every thread that may be tagged.
const MAX_REQUEST_BYTES: usize = 128 * 1024;
const MAX_CONNECTIONS: usize = 256;
/// How long a client has to send its request, and again to read the answer.
const PATIENCE: Span = Span::secs(5);

pub struct Server {
    listener: UnixListener,
    connections: Vec<Connection>,
}

struct Connection {
    stream: UnixStream,
    peer: UnixCredentials,
    expires: Instant,
    request: Vec<u8>,
    /// What is still to be sent, once there is an answer.
    answer: Option<Vec<u8>>,
}

impl Server {
    /// Anyone may connect. What each may ask is decided from the peer's credentials.
    pub fn bind() -> Result<Self> {
        let _ = fs::remove_file(SOCKET);
        let listener =
            UnixListener::bind(SOCKET).with_context(|| format!("cannot create {SOCKET}"))?;
        fs::set_permissions(SOCKET, Permissions::from_mode(0o666))?;
        listener.set_nonblocking(true)?;
        Ok(Self { listener, connections: Vec::new() })
    }

    /// What to wait for before the next [`serve`](Self::serve).
    pub fn interests(&self) -> impl Iterator<Item = PollFd<'_>> {
        let clients = self.connections.iter().map(|connection| {
            let flags =
                if connection.answer.is_some() { PollFlags::POLLOUT } else { PollFlags::POLLIN };
            PollFd::new(connection.stream.as_fd(), flags)
        });
        clients.chain([PollFd::new(self.listener.as_fd(), PollFlags::POLLIN)])
    }

    /// When the next client runs out of time.
    pub fn due(&self) -> Option<Instant> {
        self.connections.iter().map(|connection| connection.expires).min()
    }

    /// Does all that can be done without waiting.
    pub fn serve(&mut self, mut handle: impl FnMut(Request, UnixCredentials) -> Response) {
        for _ in 0..MAX_CONNECTIONS {
            let Ok((stream, _)) = self.listener.accept() else { break };
            self.connections.extend(Connection::new(stream));
        }
        self.connections.retain_mut(|connection| connection.advance(&mut handle).unwrap_or(false));
        while self.connections.len() > MAX_CONNECTIONS {
            self.drop_greediest();
        }
    }

    /// Closes the oldest connection of the user who has the most.
    fn drop_greediest(&mut self) {
        let uid = |index: usize| self.connections[index].peer.uid();
        let held =
            |index| (0..self.connections.len()).filter(|&other| uid(other) == uid(index)).count();
        if let Some(index) = (0..self.connections.len()).min_by_key(|&index| Reverse(held(index))) {
            self.connections.remove(index);
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(SOCKET);
    }
}

impl Connection {
    fn new(stream: UnixStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        let peer = getsockopt(&stream, sockopt::PeerCredentials)?;
        Ok(Self { stream, peer, expires: now() + PATIENCE, request: Vec::new(), answer: None })
    }

    /// Says whether the connection stays open.
    fn advance(
        &mut self,
        handle: &mut impl FnMut(Request, UnixCredentials) -> Response,
    ) -> io::Result<bool> {
        if self.answer.is_none() {
            let response = match self.receive()? {
                None => return Ok(true),
                Some(Ok(request)) => handle(request, self.peer),
                Some(Err(message)) => {
                    Response::Refused(Refusal { kind: RefusalKind::Invalid, message })
                }
            };
            self.answer = Some((serde_json::to_string(&response)? + "\n").into_bytes());
            self.expires = now() + PATIENCE;
        }
        let answer = self.answer.get_or_insert_default();
        match self.stream.write(answer) {
            Ok(sent) => drop(answer.drain(..sent)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        Ok(!answer.is_empty() && now() < self.expires)
    }

    /// The request or what is wrong with it, once that is known.
    fn receive(&mut self) -> io::Result<Option<Result<Request, String>>> {
        let room = (MAX_REQUEST_BYTES + 1 - self.request.len()) as u64;
        let seen = self.request.len();
        let ended = match (&self.stream).take(room).read_to_end(&mut self.request) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => false,
            result => result.map(|_| true)?,
        };
        Ok(if self.request.len() > MAX_REQUEST_BYTES {
            Some(Err(format!("the request is longer than the limit, {MAX_REQUEST_BYTES} bytes")))
        } else if ended || self.request[seen..].contains(&b'\n') {
            let request = serde_json::from_slice(&self.request);
            Some(request.map_err(|error| format!("the request is malformed: {error:.200}")))
        } else {
            (now() >= self.expires).then(|| Err(format!("no whole request came within {PATIENCE}")))
        })
    }
}
