//! The process that answers the filtered system calls.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;

use anyhow::Result;
use libseccomp::{ScmpNotifReq, ScmpNotifResp, ScmpNotifRespFlags};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::SigSet;
use nix::unistd::{dup2_stderr, dup2_stdin, dup2_stdout, getpid};

use super::caller::Caller;
use super::calls::{self, Answer};
use super::ledger::Ledger;
use crate::sys::{process, seccomp};
use crate::tag::Tid;

/// How often to look for the scheduler while requests wait for it.
const RETRY_MILLISECONDS: u8 = 100;

/// Starts the supervisor, which waits on the returned socket for the filter's listener.
pub fn start(ledger: Ledger) -> Result<UnixStream> {
    let (mut ours, theirs) = UnixStream::pair()?;
    let command = process::own_pidfd()?;
    process::spawn_detached(&[theirs.as_raw_fd(), command.as_raw_fd()], move || {
        if let Err(error) = supervise(theirs, command, ledger) {
            eprintln!("scx_llzl: the supervisor of `exec` failed: {error:#}");
        }
    })?;
    let mut pid = [0; size_of::<Tid>()];
    ours.read_exact(&mut pid)?;
    process::allow_reader(Tid::from_ne_bytes(pid));
    Ok(ours)
}

fn supervise(mut socket: UnixStream, command: OwnedFd, ledger: Ledger) -> Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    step_aside(&null)?;
    socket.write_all(&getpid().as_raw().to_ne_bytes())?;
    let Some(listener) = seccomp::receive_listener(&socket) else { return Ok(()) };
    serve(&listener, command, &null, ledger)
}

/// Lets go of the caller's pipes and folder, and outlasts the signals that are meant for the command.
fn step_aside(null: &File) -> nix::Result<()> {
    dup2_stdin(null)?;
    dup2_stdout(null)?;
    nix::unistd::chdir("/")?;
    SigSet::all().thread_block()?;
    // Real-time threads wait for its answers. The name spares it from `killall scx_llzl`.
    process::raise_priority();
    nix::sys::prctl::set_name(c"llzl-supervisor")
}

/// Answers until the last filtered thread has gone.
fn serve(listener: &OwnedFd, command: OwnedFd, null: &File, mut ledger: Ledger) -> Result<()> {
    let mut command = Some(command);
    loop {
        let watched = [Some(listener), command.as_ref()].into_iter().flatten();
        let mut fds: Vec<_> =
            watched.map(|fd| PollFd::new(fd.as_fd(), PollFlags::POLLIN)).collect();
        let timeout = PollTimeout::from(ledger.is_behind().then_some(RETRY_MILLISECONDS));
        match poll(&mut fds, timeout) {
            Err(Errno::EINTR) => continue,
            polled => polled?,
        };
        let events =
            |index: usize| fds.get(index).and_then(PollFd::revents).unwrap_or(PollFlags::empty());
        let (calls, command_exited) = (events(0), !events(1).is_empty());
        if command_exited {
            // Whoever reads the command's standard error is waiting for its end.
            dup2_stderr(null)?;
            command = None;
        }
        ledger.catch_up();
        if calls.contains(PollFlags::POLLIN) {
            answer_one(listener, &mut ledger);
        } else if !calls.is_empty() {
            return Ok(());
        }
    }
}

/// Receiving and responding fail only if the caller has been interrupted or killed.
fn answer_one(listener: &OwnedFd, ledger: &mut Ledger) {
    let Ok(request) = ScmpNotifReq::receive(listener.as_raw_fd()) else { return };
    let (id, flags) = (request.id, ScmpNotifRespFlags::empty());
    let response = match calls::answer(&Caller::new(listener, &request), &request.data, ledger) {
        Ok(Answer::Value(value)) => ScmpNotifResp::new_val(id, value.into(), flags),
        Ok(Answer::LeaveToKernel) => ScmpNotifResp::new_continue(id, flags),
        Err(errno) => ScmpNotifResp::new_error(id, -(errno as i32), flags),
    };
    let _ = response.respond(listener.as_raw_fd());
}
