//! Telling the person who runs a command what became of its requests.

use std::io::Write;

use nix::errno::Errno;

use crate::runtime::thread::Thread;
use crate::text::printable;

/// Why a system call fails: its errno for the program, and the reason for a person.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Denial(pub Errno, pub String);

impl Denial {
    pub fn report(self, thread: &Thread) -> Errno {
        let Self(errno, reason) = self;
        say(thread, &format!("request refused with {errno:?}: {reason}"));
        errno
    }
}

/// One write, so that the line stays whole among the command's own. It never fails the supervisor.
pub fn say(thread: &Thread, message: &str) {
    let (tid, name) = (thread.tid, thread.current_name());
    let line = printable(&format!("scx_llzl: thread {tid} ({name}): {message}"));
    let _ = std::io::stderr().write_all((line + "\n").as_bytes());
}
