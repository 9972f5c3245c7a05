//! The process that answers the filtered system calls.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;

use anyhow::Result;
use capctl::prctl::{Ptracer, set_ptracer};
use libseccomp::{ScmpNotifReq, ScmpNotifResp, ScmpNotifRespFlags};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::unistd::{dup2_stderr, getpid};

use super::caller::Caller;
use super::calls::{self, Answer};
use super::inbox::Inbox;
use super::ledger::Ledger;
use super::sentinel;
use crate::sys::{process, seccomp};
use crate::tag::Tid;

/// How often to look for the scheduler while requests wait for it.
const RETRY_MILLISECONDS: u8 = 100;

/// Starts the supervisor, which waits on the returned socket for the filter's listener. Also gives the
/// ids of the thread that receives calls and of the one that answers them.
pub fn start(ledger: Ledger) -> Result<(UnixStream, [Tid; 2])> {
    let (mut ours, theirs) = UnixStream::pair()?;
    process::spawn_detached(&[theirs.as_raw_fd()], move |command| {
        if let Err(error) = supervise(theirs, command, ledger) {
            eprintln!("scx_llzl: the supervisor of `exec` failed: {error:#}");
        }
    })?;
    let mut helpers = [[0; size_of::<Tid>()]; 2];
    ours.read_exact(helpers.as_flattened_mut())?;
    let helpers = helpers.map(Tid::from_ne_bytes);
    // Yama would let only an ancestor read our memory. Without Yama this fails, and is not needed.
    let _ = set_ptracer(Ptracer::Pid(helpers[1]));
    Ok((ours, helpers))
}

fn supervise(mut socket: UnixStream, command: OwnedFd, mut ledger: Ledger) -> Result<()> {
    let null = process::step_aside(c"llzl-supervisor")?;
    // Real-time threads wait for its answers.
    process::raise_priority();
    // Now, so that no job waits for all that is there already.
    ledger.journal.tags();
    let inbox = Inbox::open()?;
    ledger.wishes.helpers = [inbox.receiver, getpid().as_raw()];
    socket.write_all(ledger.wishes.helpers.map(Tid::to_ne_bytes).as_flattened())?;
    let Some(listener) = seccomp::receive_listener(&socket) else { return Ok(()) };
    inbox.listen(listener.try_clone()?);
    serve(&listener, &inbox, command, &null, ledger)
}

/// Answers until the last filtered thread has gone.
fn serve(
    listener: &OwnedFd,
    inbox: &Inbox,
    command: OwnedFd,
    null: &File,
    mut ledger: Ledger,
) -> Result<()> {
    let mut command = Some(command);
    ledger.look_for_scheduler();
    let mut presence = ledger.link.presence.as_ref().and_then(sentinel::post);
    loop {
        // The listener hangs up whatever is asked of it.
        let mut fds = vec![PollFd::new(listener.as_fd(), PollFlags::empty())];
        // A pipe hangs up too. Without one, the listener stands in its place.
        fds.push(PollFd::new(presence.as_ref().unwrap_or(listener).as_fd(), PollFlags::empty()));
        let readable = [Some(inbox.bell.as_fd()), command.as_ref().map(AsFd::as_fd)];
        fds.extend(readable.into_iter().flatten().map(|fd| PollFd::new(fd, PollFlags::POLLIN)));
        let timeout = PollTimeout::from(ledger.is_behind().then_some(RETRY_MILLISECONDS));
        match poll(&mut fds, timeout) {
            Err(Errno::EINTR) => continue,
            polled => polled?,
        };
        let events =
            |index: usize| fds.get(index).and_then(PollFd::revents).unwrap_or(PollFlags::empty());
        let (all_gone, command_exited) =
            (events(0).contains(PollFlags::POLLHUP), !events(3).is_empty());
        let hung_up = presence.is_some() && !events(1).is_empty();
        if hung_up || presence.is_none() {
            ledger.look_for_scheduler();
            if hung_up {
                sentinel::stand_down();
            }
            presence = ledger.link.presence.as_ref().and_then(sentinel::post);
        }
        if command_exited {
            // Whoever reads the command's standard error is waiting for its end.
            dup2_stderr(null)?;
            command = None;
        }
        ledger.catch_up();
        inbox.take().for_each(|request| answer_one(listener, &request, &mut ledger));
        if all_gone {
            return Ok(());
        }
    }
}

/// Responding fails only if the caller has been killed.
fn answer_one(listener: &OwnedFd, request: &ScmpNotifReq, ledger: &mut Ledger) {
    let (id, flags) = (request.id, ScmpNotifRespFlags::empty());
    let response = match calls::answer(&Caller::new(listener, request), &request.data, ledger) {
        Ok(Answer::Value(value)) => ScmpNotifResp::new_val(id, value.into(), flags),
        Ok(Answer::LeaveToKernel) => ScmpNotifResp::new_continue(id, flags),
        Err(errno) => ScmpNotifResp::new_error(id, -(errno as i32), flags),
    };
    let _ = response.respond(listener.as_raw_fd());
}
