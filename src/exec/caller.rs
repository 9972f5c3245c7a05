//! The thread that is stopped in a filtered system call: its memory, and the threads that it names.

use std::fs::{self, File};
use std::io::{self, ErrorKind, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::OnceLock;

use libseccomp::{ScmpNotifReq, notify_id_valid};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;

use super::identity::Identity;
use crate::runtime::thread::Thread;
use crate::sys::process::{is_writable, pidfd, translate_tid};
use crate::sys::sched_attr::SchedAttr;
use crate::tag::Tid;

struct Namespace {
    kind: &'static str,
    /// The supervisor's own. A kernel that lacks this kind has no link for it.
    ours: OnceLock<Option<PathBuf>>,
}

static PID: Namespace = Namespace { kind: "pid", ours: OnceLock::new() };
static USER: Namespace = Namespace { kind: "user", ours: OnceLock::new() };

pub struct Caller<'a> {
    listener: &'a OwnedFd,
    request: u64,
    tid: Tid,
}

/// A thread that calls in each of its cycles would otherwise wait for /proc each time.
#[derive(Default)]
pub struct LastCaller(Option<(OwnedFd, Thread)>);

impl LastCaller {
    fn open(&mut self, tid: Tid) -> nix::Result<Thread> {
        let lives = |pidfd: &OwnedFd| {
            poll(&mut [PollFd::new(pidfd.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) == Ok(0)
        };
        if let Some((pidfd, thread)) = self.0.as_mut().filter(|(_, thread)| thread.tid == tid)
            && let Ok(now) = SchedAttr::of(tid)
            && lives(pidfd)
        {
            (thread.policy, thread.nice) = (now.policy, now.nice);
            // In a higher class, only /proc tells its nice value.
            if thread.real_time_class().is_none() {
                return Ok(thread.clone());
            }
        }
        let (pidfd, thread) = (pidfd(tid, libc::PIDFD_THREAD), Thread::open(tid).map_err(gone)?);
        self.0 = pidfd.ok().map(|pidfd| (pidfd, thread.clone()));
        Ok(thread)
    }
}

impl<'a> Caller<'a> {
    pub fn new(listener: &'a OwnedFd, request: &ScmpNotifReq) -> Self {
        Self { listener, request: request.id, tid: request.pid as Tid }
    }

    /// The thread that the caller means by `tid`: itself by zero, else as its pid namespace counts.
    pub fn target(&self, tid: Tid, last: &mut LastCaller) -> nix::Result<Thread> {
        let ours = match tid {
            0 => return last.open(self.tid),
            _ if self.shares(&PID) => tid,
            _ => translate_tid(&File::open(self.namespace("pid")).map_err(gone)?, tid)?,
        };
        Thread::open(ours).map_err(gone)
    }

    pub fn identity(&self) -> nix::Result<Identity> {
        let identity = Identity::of(self.tid, self.shares(&USER)).map_err(gone)?;
        self.still_waits().map(|()| identity)
    }

    pub fn read(&self, address: u64, buffer: &mut [u8]) -> nix::Result<()> {
        let remote = [RemoteIoVec { base: address as usize, len: buffer.len() }];
        let count =
            process_vm_readv(Pid::from_raw(self.tid), &mut [IoSliceMut::new(buffer)], &remote)?;
        if count == buffer.len() { Ok(()) } else { Err(Errno::EFAULT) }
    }

    /// An id may pass to another program at any moment, but an open file keeps to the memory that it was
    /// opened on. So the files are opened first, and then known to be the caller's.
    pub fn write(&self, address: u64, bytes: &[u8]) -> nix::Result<()> {
        let path = |file| format!("/proc/{}/{file}", self.tid);
        let memory = File::options().write(true).open(path("mem")).map_err(unreachable)?;
        let maps = File::open(path("maps")).map_err(unreachable)?;
        self.still_waits()?;
        // That file would write even to read-only pages. These few bytes touch at most two.
        let ends = [address, address.saturating_add(bytes.len() as u64 - 1)];
        if !ends.into_iter().all(|end| is_writable(&maps, end)) {
            return Err(Errno::EFAULT);
        }
        memory.write_all_at(bytes, address).map_err(|_| Errno::EFAULT)
    }

    /// While the call is unanswered, the caller's id cannot have passed to another thread.
    fn still_waits(&self) -> nix::Result<()> {
        notify_id_valid(self.listener.as_raw_fd(), self.request).map_err(|_| Errno::ESRCH)
    }

    fn namespace(&self, kind: &str) -> String {
        format!("/proc/{}/ns/{kind}", self.tid)
    }

    fn shares(&self, Namespace { kind, ours }: &Namespace) -> bool {
        let ours = ours.get_or_init(|| fs::read_link(format!("/proc/self/ns/{kind}")).ok());
        ours.is_none() || fs::read_link(self.namespace(kind)).ok() == *ours
    }
}

fn gone(_: io::Error) -> Errno {
    Errno::ESRCH
}

fn unreachable(error: io::Error) -> Errno {
    if error.kind() == ErrorKind::PermissionDenied { Errno::EPERM } else { Errno::ESRCH }
}
