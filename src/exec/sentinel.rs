//! Getting the supervisor a CPU the moment that the scheduler goes.
//!
//! Its threads run unpaced until it gives them SCHED_DEADLINE, and an ordinary thread may wait behind
//! those very threads, or for a user engine that has died. It may not stay in SCHED_FIFO, where each
//! answer would interrupt a job. So a thread that does nothing else waits there, and raises it.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::unistd::gettid;

use crate::sys::process;
use crate::sys::sched::{Class, THIS_THREAD, set_class};

/// A caller that may not have it could not give SCHED_DEADLINE either.
const URGENT: Class = Class::Fifo(1);

/// A pipe that hangs up after `presence` does. The calling thread is then urgent until [`stand_down`].
/// If no thread can be had, it is `presence` itself.
pub fn post(presence: &File) -> Option<OwnedFd> {
    spawn(presence).or_else(|_| presence.try_clone().map(OwnedFd::from)).ok()
}

fn spawn(presence: &File) -> io::Result<OwnedFd> {
    let (presence, supervisor) = (presence.try_clone()?, gettid().as_raw());
    let (reader, writer) = io::pipe()?;
    std::thread::Builder::new().name("llzl-sentinel".into()).spawn(move || {
        let _ = set_class(THIS_THREAD, URGENT);
        let mut fds = [PollFd::new(presence.as_fd(), PollFlags::empty())];
        while poll(&mut fds, PollTimeout::NONE) == Err(Errno::EINTR) {}
        let _ = set_class(supervisor, URGENT);
        drop(writer);
    })?;
    Ok(reader.into())
}

/// Makes the calling thread what it was before the sentinel raised it.
pub fn stand_down() {
    let _ = set_class(THIS_THREAD, Class::Ordinary);
    process::raise_priority();
}
