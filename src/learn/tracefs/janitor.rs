//! Removing the tracefs instance of a `learn` that was killed.
//!
//! The kernel ties no instance to a process, and its events slow the whole machine while they are enabled.

use std::fs;
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::unistd::dup2_stderr;

use crate::sys::process;

/// How often to try again while some other program has one of the instance's files open.
const RETRY: Duration = Duration::from_millis(200);

/// Starts a process that removes `instance` when this one has ended. It has a session and a name of
/// its own, so that what kills us by group or by name spares it.
pub fn post(instance: &Path) -> nix::Result<()> {
    process::spawn_detached(&[], |us| {
        // Whoever reads our output is waiting for its end.
        let _ = process::step_aside(c"llzl-janitor").map(dup2_stderr);
        let mut fds = [PollFd::new(us.as_fd(), PollFlags::POLLIN)];
        while poll(&mut fds, PollTimeout::NONE) == Err(Errno::EINTR) {}
        while remove(instance).is_err_and(|error| error.kind() == ErrorKind::ResourceBusy) {
            std::thread::sleep(RETRY);
        }
    })
}

/// Its events are disabled even if it cannot be removed yet.
pub fn remove(instance: &Path) -> std::io::Result<()> {
    fs::remove_dir(instance).inspect_err(|_| drop(fs::write(instance.join("events/enable"), "0")))
}
