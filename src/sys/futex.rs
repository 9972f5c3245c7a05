//! Futexes that only this process's threads share. No wait has a timeout.

use std::sync::atomic::AtomicU32;

use nix::errno::Errno;

/// Sleeps until woken, unless `word` is no longer `seen`.
pub fn wait(word: &AtomicU32, seen: u32) -> nix::Result<()> {
    futex(word, libc::FUTEX_WAIT, seen)
}

pub fn wake_all(word: &AtomicU32) -> nix::Result<()> {
    futex(word, libc::FUTEX_WAKE, i32::MAX.cast_unsigned())
}

pub fn lock_pi(word: &AtomicU32) -> nix::Result<()> {
    futex(word, libc::FUTEX_LOCK_PI, 0)
}

pub fn unlock_pi(word: &AtomicU32) -> nix::Result<()> {
    futex(word, libc::FUTEX_UNLOCK_PI, 0)
}

fn futex(word: &AtomicU32, operation: i32, value: u32) -> nix::Result<()> {
    let (operation, never) =
        (operation | libc::FUTEX_PRIVATE_FLAG, std::ptr::null::<libc::timespec>());
    // SAFETY: these operations touch only `word`, atomically, and it outlives the call.
    let result = unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, value, never) };
    Errno::result(result).map(drop)
}
