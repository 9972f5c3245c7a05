//! Loading a seccomp filter that has a listener, and handing the listener to another process.

use std::io::{IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

use nix::errno::Errno;
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

/// The calls that the supervisor of `exec` answers, and that the BPF half therefore knows.
pub const SUPERVISED_CALLS: [libc::c_long; 5] = [
    libc::SYS_sched_setattr,
    libc::SYS_sched_getattr,
    libc::SYS_sched_setscheduler,
    libc::SYS_sched_getscheduler,
    libc::SYS_sched_setparam,
];

/// Filters the calling thread and all that it starts. Each instruction is a `struct sock_filter`.
///
/// libseccomp's own loader cannot, before version 2.6, keep a signal from interrupting a call that
/// is being answered, and programs do not expect EINTR from the calls that we filter.
pub fn load(instructions: &[u64]) -> nix::Result<OwnedFd> {
    let len = instructions.len().try_into().map_err(|_| Errno::EINVAL)?;
    let program = libc::sock_fprog { len, filter: instructions.as_ptr().cast_mut().cast() };
    let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER
        | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV
        // The filter is no sandbox, so the program need not pay for a sandbox's mitigations.
        | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
    // SAFETY: the kernel only reads `program` and its `len` instructions, which outlive the call.
    let result = unsafe {
        libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &raw const program)
    };
    // SAFETY: on success the result is a new descriptor that nothing else owns.
    Errno::result(result).map(|fd| unsafe { OwnedFd::from_raw_fd(fd as RawFd) })
}

/// Has a filtered call wake whoever receives it on the caller's own CPU.
pub(crate) fn wake_receiver_in_place(listener: &OwnedFd) -> nix::Result<()> {
    const SYNC_WAKE_UP: libc::c_ulong = 1;
    let request = nix::request_code_write!(b'!', 4, size_of::<u64>());
    // SAFETY: this request takes its argument by value.
    Errno::result(unsafe { libc::ioctl(listener.as_raw_fd(), request, SYNC_WAKE_UP) }).map(drop)
}

pub fn send_listener(socket: &UnixStream, listener: OwnedFd) -> nix::Result<()> {
    let descriptors = [listener.as_raw_fd()];
    let rights = [ControlMessage::ScmRights(&descriptors)];
    sendmsg::<()>(socket.as_raw_fd(), &[IoSlice::new(&[0])], &rights, MsgFlags::empty(), None)
        .map(drop)
}

/// `None` if the other end was closed without sending one.
pub fn receive_listener(socket: &UnixStream) -> Option<OwnedFd> {
    let (mut byte, mut space) = ([0], nix::cmsg_space!(RawFd));
    let mut buffers = [IoSliceMut::new(&mut byte)];
    let message =
        recvmsg::<()>(socket.as_raw_fd(), &mut buffers, Some(&mut space), MsgFlags::empty());
    let ControlMessageOwned::ScmRights(descriptors) = message.ok()?.cmsgs().ok()?.next()? else {
        return None;
    };
    // SAFETY: the kernel has just made this descriptor for us, and nothing else owns it.
    descriptors.first().map(|&fd| unsafe { OwnedFd::from_raw_fd(fd) })
}
