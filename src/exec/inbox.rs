//! Receiving the filtered system calls.
//!
//! A signal can interrupt a call until it has been received, which programs do not expect of these. So
//! one thread does nothing but receive them, and the scheduler runs it at once, in its caller's place.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::{Arc, mpsc};

use anyhow::Result;
use libseccomp::ScmpNotifReq;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::sys::seccomp;
use crate::tag::Tid;

pub struct Inbox {
    pub receiver: Tid,
    listeners: mpsc::Sender<OwnedFd>,
    calls: mpsc::Receiver<ScmpNotifReq>,
    /// It can be read when a call has come.
    pub bell: Arc<EventFd>,
}

impl Inbox {
    /// Starts the receiving thread, which lasts as long as the process.
    pub fn open() -> Result<Self> {
        let bell = Arc::new(EventFd::from_flags(EfdFlags::EFD_NONBLOCK)?);
        let ((listeners, listener), (post, calls)) = (mpsc::channel::<OwnedFd>(), mpsc::channel());
        let ((tell, tid), ring) = (mpsc::channel(), Arc::clone(&bell));
        std::thread::Builder::new().spawn(move || {
            let _ = tell.send(nix::unistd::gettid().as_raw());
            let Ok(listener) = listener.recv() else { return };
            let _ = seccomp::wake_receiver_in_place(&listener);
            loop {
                match ScmpNotifReq::receive(listener.as_raw_fd()) {
                    Ok(call) => _ = post.send(call).map(|()| ring.write(1)),
                    Err(_) if has_hung_up(&listener) => return,
                    // The caller has been killed, or interrupted after all.
                    Err(_) => {}
                }
            }
        })?;
        Ok(Self { receiver: tid.recv()?, listeners, calls, bell })
    }

    pub fn listen(&self, listener: OwnedFd) {
        let _ = self.listeners.send(listener);
    }

    /// The calls that have come.
    pub fn take(&self) -> impl Iterator<Item = ScmpNotifReq> {
        let _ = self.bell.read();
        self.calls.try_iter()
    }
}

fn has_hung_up(listener: &OwnedFd) -> bool {
    let mut fds = [PollFd::new(listener.as_fd(), PollFlags::empty())];
    poll(&mut fds, PollTimeout::ZERO).is_ok()
        && fds[0].revents().is_some_and(|it| it.contains(PollFlags::POLLHUP))
}
