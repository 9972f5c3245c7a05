//! The thread that is stopped in a filtered system call: its memory, and the threads that it names.

use std::fs::{self, File};
use std::io::{IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, OwnedFd};

use libseccomp::{ScmpNotifReq, notify_id_valid};
use nix::errno::Errno;
use nix::sys::uio::{RemoteIoVec, process_vm_readv, process_vm_writev};
use nix::unistd::Pid;

use super::identity::Identity;
use crate::runtime::thread::Thread;
use crate::sys::process::translate_tid;
use crate::tag::Tid;

pub struct Caller<'a> {
    listener: &'a OwnedFd,
    request: u64,
    tid: Tid,
}

impl<'a> Caller<'a> {
    pub fn new(listener: &'a OwnedFd, request: &ScmpNotifReq) -> Self {
        Self { listener, request: request.id, tid: request.pid as Tid }
    }

    /// The thread that the caller means by `tid`: itself by zero, else as its pid namespace counts.
    pub fn target(&self, tid: Tid) -> nix::Result<Thread> {
        let ours = match tid {
            0 => self.tid,
            _ if self.shares_namespace("pid") => tid,
            _ => translate_tid(&File::open(self.namespace("pid")).map_err(gone)?, tid)?,
        };
        Thread::open(ours).map_err(gone)
    }

    pub fn identity(&self) -> nix::Result<Identity> {
        let credentials = Thread::open(self.tid).and_then(|me| me.credentials()).map_err(gone)?;
        let identity = Identity::new(credentials, self.shares_namespace("user"));
        self.still_waits().map(|()| identity)
    }

    pub fn read(&self, address: u64, buffer: &mut [u8]) -> nix::Result<()> {
        let remote = [RemoteIoVec { base: address as usize, len: buffer.len() }];
        let count =
            process_vm_readv(Pid::from_raw(self.tid), &mut [IoSliceMut::new(buffer)], &remote)?;
        whole(count, buffer)
    }

    pub fn write(&self, address: u64, bytes: &[u8]) -> nix::Result<()> {
        self.still_waits()?;
        let remote = [RemoteIoVec { base: address as usize, len: bytes.len() }];
        whole(process_vm_writev(Pid::from_raw(self.tid), &[IoSlice::new(bytes)], &remote)?, bytes)
    }

    /// While the call is unanswered, the caller's id cannot have passed to another thread.
    fn still_waits(&self) -> nix::Result<()> {
        notify_id_valid(self.listener.as_raw_fd(), self.request).map_err(|_| Errno::ESRCH)
    }

    fn namespace(&self, kind: &str) -> String {
        format!("/proc/{}/ns/{kind}", self.tid)
    }

    /// A kernel that lacks this kind of namespace has no link for it.
    fn shares_namespace(&self, kind: &str) -> bool {
        let Ok(ours) = fs::read_link(format!("/proc/self/ns/{kind}")) else { return true };
        fs::read_link(self.namespace(kind)).is_ok_and(|theirs| theirs == ours)
    }
}

fn gone(_: std::io::Error) -> Errno {
    Errno::ESRCH
}

fn whole(count: usize, bytes: &[u8]) -> nix::Result<()> {
    if count == bytes.len() { Ok(()) } else { Err(Errno::EFAULT) }
}
