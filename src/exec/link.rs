//! The way to a scheduler that may be restarting, stopped or gone.

use std::fs::File;
use std::io::ErrorKind;
use std::thread::JoinHandle;

use nix::errno::Errno;

use super::denial::Denial;
use crate::runtime::control::{self, Accepted, Error, Refusal, RefusalKind};
use crate::runtime::presence;
use crate::runtime::thread::Thread;
use crate::sys::sched_attr::SchedAttr;
use crate::tag::{Tag, Wishes};

pub enum Reply<T> {
    Done(T),
    Refused(Denial),
    Away,
}

#[derive(Default)]
pub struct Link {
    /// Waits for a scheduler that has stopped answering, so that only one request has to.
    watcher: Option<JoinHandle<()>>,
    /// It hangs up when the scheduler goes, and [`Link::look`] has news.
    pub presence: Option<File>,
    /// A scheduler was present, and none is now. One that is merely slow to answer still schedules.
    pub is_gone: bool,
}

impl Link {
    /// Says whether the scheduler has gone or come back since the last look.
    pub fn look(&mut self) -> bool {
        let was_present = self.presence.is_some();
        self.presence = self.presence.take().filter(presence::is_present).or_else(presence::watch);
        let gone = self.presence.is_none() && (was_present || self.is_gone);
        std::mem::replace(&mut self.is_gone, gone) != gone
    }

    pub fn ask<T>(&mut self, request: impl FnOnce() -> Result<T, Error>) -> Reply<T> {
        self.watcher.take_if(|watcher| watcher.is_finished());
        if self.watcher.is_some() || self.is_gone {
            return Reply::Away;
        }
        match request() {
            Ok(value) => Reply::Done(value),
            Err(Error::Refused(Refusal { kind, message })) => {
                Reply::Refused(Denial(errno(kind), message))
            }
            Err(Error::NoAnswer(cause)) if cause.kind() == ErrorKind::PermissionDenied => {
                let reason = "the caller may not tag threads; run it as root, or see --group";
                Reply::Refused(Denial(Errno::EPERM, reason.into()))
            }
            Err(error) => {
                if is_stall(&error) {
                    let watch = || while control::status().is_err_and(|error| is_stall(&error)) {};
                    self.watcher = std::thread::Builder::new().spawn(watch).ok();
                }
                Reply::Away
            }
        }
    }
}

fn is_stall(error: &Error) -> bool {
    let timed_out = |kind| matches!(kind, ErrorKind::WouldBlock | ErrorKind::TimedOut);
    matches!(error, Error::NoAnswer(cause) if timed_out(cause.kind()))
}

/// What SCHED_DEADLINE answers in the same case.
fn errno(kind: RefusalKind) -> Errno {
    match kind {
        RefusalKind::Invalid | RefusalKind::NotTagged => Errno::EINVAL,
        RefusalKind::NoSuchThread => Errno::ESRCH,
        RefusalKind::NotPermitted => Errno::EPERM,
        RefusalKind::Busy => Errno::EBUSY,
    }
}

/// Tags a thread, first taking it out of any class above sched_ext. A failure puts it back.
pub fn tag(thread: &Thread, tag: Tag, wishes: &Wishes) -> Result<Accepted, Error> {
    let tid = thread.tid;
    let before = thread.real_time_class().and_then(|_| SchedAttr::of(tid).ok());
    if let Some(SchedAttr { flags, .. }) = before {
        // If this fails, the scheduler refuses the thread and says why.
        let _ = thread.make_ordinary(libc::SCHED_OTHER, flags);
    }
    control::tag_with(&[tid], tag, wishes).inspect_err(|_| {
        if let Some(before) = before {
            let _ = before.apply_to(tid);
        }
    })
}
