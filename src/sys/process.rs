//! Starting a helper process, becoming a command, and looking into another process.

use std::convert::Infallible;
use std::ffi::{CStr, CString};
use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};

use nix::errno::Errno;
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::unistd::{ForkResult, chdir, dup2_stdin, dup2_stdout, execvp, fork, setsid};

use crate::tag::Tid;

static INHERITED_IGNORED_SIGPIPE: AtomicBool = AtomicBool::new(false);

/// Rust's start-up code ignores SIGPIPE, so what we inherited must be noted before it runs.
#[used]
#[unsafe(link_section = ".init_array")]
static NOTE_SIGPIPE: extern "C" fn() = {
    extern "C" fn note() {
        // SAFETY: zeroes are a valid `sigaction`, and with no new action the call only fills it in.
        let handler = unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(libc::SIGPIPE, std::ptr::null(), &raw mut action);
            action.sa_sigaction
        };
        INHERITED_IGNORED_SIGPIPE.store(handler == libc::SIG_IGN, Ordering::Relaxed);
    }
    note
};

/// Replaces this process with a command, which gets the signal dispositions that we were given.
pub fn become_command(words: &[CString]) -> nix::Result<Infallible> {
    if !INHERITED_IGNORED_SIGPIPE.load(Ordering::Relaxed) {
        // SAFETY: the default action runs no code of ours.
        unsafe { signal(Signal::SIGPIPE, SigHandler::SigDfl) }?;
    }
    execvp(words.first().ok_or(Errno::ENOENT)?, words)
}

/// Runs `work` in a new process that is not our child, in a session of its own.
///
/// Of our descriptors it has only standard input, output and error, and `kept`. It is given one that
/// becomes readable when we have exited. We must have one thread, or the call fails with EDEADLK.
pub fn spawn_detached(kept: &[RawFd], work: impl FnOnce(OwnedFd)) -> nix::Result<()> {
    let us = pidfd(std::process::id().cast_signed(), 0)?;
    // /proc gives a task folder one link for each thread, and two more.
    if nix::sys::stat::stat("/proc/self/task")?.st_nlink != 3 {
        return Err(Errno::EDEADLK);
    }
    // SAFETY: there is one thread, so the child inherits no lock that is held.
    if let ForkResult::Parent { child } = unsafe { fork() }? {
        // With SIGCHLD ignored this fails, but still only once the child has gone.
        let _ = nix::sys::wait::waitpid(child, None);
        return Ok(());
    }
    // SAFETY: as above.
    if setsid().is_ok() && matches!(unsafe { fork() }, Ok(ForkResult::Child)) {
        close_all_but(&[kept, &[us.as_raw_fd()]].concat());
        let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(us)));
    }
    // SAFETY: leaving at once means that no owner of a closed descriptor is ever dropped.
    unsafe { libc::_exit(0) }
}

/// Makes a helper outlast the signals and the `killall` that are meant for its starter, and lets go of
/// that one's folder, input and output. Gives /dev/null, for when it lets go of standard error too.
pub fn step_aside(name: &CStr) -> std::io::Result<File> {
    SigSet::all().thread_block()?;
    nix::sys::prctl::set_name(name)?;
    let null = File::options().read(true).write(true).open("/dev/null")?;
    dup2_stdin(&null)?;
    dup2_stdout(&null)?;
    chdir("/")?;
    Ok(null)
}

/// The calling thread keeps no file open from now on, and must use none. The others keep theirs.
pub(crate) fn forsake_files() {
    // SAFETY: the call closes only copies, in a table that becomes this thread's own.
    unsafe { libc::syscall(libc::SYS_close_range, 0, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
}

fn close_all_but(kept: &[RawFd]) {
    let mut bounds: Vec<i64> = kept.iter().map(|&fd| fd.into()).collect();
    bounds.extend([libc::STDERR_FILENO.into(), i64::from(RawFd::MAX)]);
    bounds.sort_unstable();
    for gap in bounds.windows(2).filter(|gap| gap[1] - gap[0] > 1) {
        // SAFETY: the owners of these descriptors are in frames to which we never return.
        unsafe { libc::syscall(libc::SYS_close_range, gap[0] + 1, gap[1] - 1, 0) };
    }
}

/// A descriptor that becomes readable when the process has exited, or with `PIDFD_THREAD` the thread,
/// even if its id passes to another.
pub(crate) fn pidfd(tid: Tid, flags: u32) -> nix::Result<OwnedFd> {
    // SAFETY: the call takes no pointer.
    let result = unsafe { libc::syscall(libc::SYS_pidfd_open, tid, flags) };
    // SAFETY: on success the result is a new descriptor that nothing else owns.
    Errno::result(result).map(|fd| unsafe { OwnedFd::from_raw_fd(fd as RawFd) })
}

/// Our id for the thread that is `tid` in the pid namespace of which `namespace` is the file.
pub fn translate_tid(namespace: &File, tid: Tid) -> nix::Result<Tid> {
    let (fd, tid) = (namespace.as_raw_fd(), tid as libc::c_ulong);
    // SAFETY: this request takes its argument by value.
    Errno::result(unsafe { libc::ioctl(fd, libc::NS_GET_PID_FROM_PIDNS, tid) })
}

/// Whether the process of which `maps` is the file in /proc may itself write at `address`.
pub(crate) fn is_writable(maps: &File, address: u64) -> bool {
    const WRITABLE: u64 = 2;
    // A `struct procmap_query`, which begins with its size, the flags to look for and the address.
    let mut query = [0_u64; 13];
    let size = size_of_val(&query);
    query[..3].copy_from_slice(&[size as u64, WRITABLE, address]);
    let request = nix::request_code_readwrite!(b'f', 17, size);
    // SAFETY: the kernel writes only within `query`, since that asks for no name and no build id.
    unsafe { libc::ioctl(maps.as_raw_fd(), request, query.as_mut_ptr()) == 0 }
}

/// Gives the calling thread the best nice value, if it may have it.
pub fn raise_priority() {
    // SAFETY: the call takes no pointer.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, -20) };
}
