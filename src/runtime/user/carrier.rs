//! What the user engine needs of scx_rustland_core.

use std::os::fd::BorrowedFd;

use scx_utils::UserExitInfo;

use crate::tag::Tid;
use crate::time::Span;

/// A runnable thread that scx_rustland_core has handed over, and that waits to be dispatched.
#[derive(Debug, Clone, Copy)]
pub struct Runnable {
    pub tid: Tid,
    /// Tells this hand-over from the thread's earlier ones.
    pub serial: u64,
    /// 100 at nice 0.
    pub weight: u64,
    pub vtime: u64,
    /// How long it last ran without a break.
    pub ran: Span,
    pub ran_since_waking: Span,
}

/// scx_rustland_core, which only the user engine's own program may link.
pub trait Carrier {
    /// Can be read when threads have been handed over.
    fn queue_fd(&self) -> BorrowedFd<'_>;
    fn next(&mut self) -> Option<Runnable>;
    /// Queues the thread, in order of `vtime`, for one CPU or for any. Says whether there was room.
    fn dispatch(&mut self, thread: &Runnable, cpu: Option<usize>, slice: Span, vtime: u64) -> bool;
    /// Why the kernel unloaded the scheduler, if it has.
    fn exit_info(&mut self) -> Option<UserExitInfo>;
}
