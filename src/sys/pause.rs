//! Stopping one thread of another process for a moment, as a debugger does.
//!
//! Its class, its signals and its parent are left alone. Only the thread that paused it can let it go,
//! and the kernel does so if that one ends.

use nix::errno::Errno;

use crate::tag::Tid;

/// Stands for every thread that the caller has paused.
pub const ALL: Tid = -1;

fn request(request: libc::c_uint, tid: Tid, data: libc::c_int) -> nix::Result<()> {
    // SAFETY: none of the requests made here reads or writes our memory.
    Errno::result(unsafe { libc::ptrace(request, tid, 0usize, data as usize) }).map(drop)
}

/// The thread stops when it next leaves the kernel.
pub fn pause(tid: Tid) -> nix::Result<()> {
    request(libc::PTRACE_SEIZE, tid, 0)?;
    request(libc::PTRACE_INTERRUPT, tid, 0)
}

/// Lets a thread go. Returns false if it has yet to stop, and this must be called again.
pub fn resume(tid: Tid) -> bool {
    loop {
        let (mut status, flags) = (0, libc::WNOHANG | libc::__WALL | libc::__WNOTHREAD);
        // SAFETY: the kernel writes only `status`. nix would refuse a real-time signal in it.
        let found = unsafe { libc::waitpid(tid, &raw mut status, flags) };
        if found <= 0 {
            return found < 0;
        }
        if libc::WIFSTOPPED(status) {
            // A signal may have stopped it first, which it must still receive.
            let is_event = status >> 16 != 0;
            let _ = request(
                libc::PTRACE_DETACH,
                found,
                if is_event { 0 } else { libc::WSTOPSIG(status) },
            );
        }
    }
}
