//! The real SCHED_DEADLINE, for threads that asked for it, while the scheduler is gone.
//!
//! The supervisor asks with its own privileges, so only ever for what a privileged caller has chosen.

use nix::errno::Errno;

use super::attr::Reservation;
use crate::runtime::thread::{Thread, set_timer_slack};
use crate::sys::sched_attr::{RESET_ON_FORK, SchedAttr};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Fallback {
    /// Another tagged the thread, so the kernel would have given it nothing.
    #[default]
    Unasked,
    /// Only this scheduler would have let the caller have it.
    Forbidden,
    Ready(Reservation),
    Given(Reservation),
}

impl Fallback {
    /// After a request by a caller that is, or is not, `privileged`.
    pub fn asked(&mut self, reservation: Reservation, privileged: bool) {
        *self = match self {
            _ if !privileged => Self::Forbidden,
            Self::Given(_) => Self::Given(reservation),
            _ => Self::Ready(reservation),
        };
    }

    /// The scheduler has left the thread with `reservation`, which root may have set, or another user.
    pub fn left_with(&mut self, reservation: Reservation, by_root: bool) {
        if matches!(*self, Self::Ready(asked) if asked != reservation) {
            self.asked(reservation, by_root);
        }
    }

    /// Fails with the reason that the kernel refuses, or if it `may_panic` at being asked.
    pub fn give(&mut self, thread: &Thread, may_panic: bool) -> Result<(), &'static str> {
        let reservation = match *self {
            Self::Unasked => return Ok(()),
            Self::Forbidden => return Err("its caller lacks CAP_SYS_NICE"),
            Self::Ready(reservation) | Self::Given(reservation) => reservation,
        };
        if may_panic {
            return Err("this kernel could log a warning, and kernel.panic_on_warn is set");
        }
        // Under a tag it could fork, which SCHED_DEADLINE allows only with this flag.
        let flags = reservation.flags | RESET_ON_FORK;
        match SchedAttr::reserving(reservation.tag, flags).apply_to(thread.tid) {
            Ok(()) => *self = Self::Given(reservation),
            Err(Errno::ESRCH) => {}
            Err(Errno::EBUSY) => return Err("too little bandwidth is left"),
            Err(Errno::EPERM) => return Err("it is pinned, or `exec` lacks CAP_SYS_NICE"),
            Err(_) => return Err("its times are outside the kernel's limits"),
        }
        Ok(())
    }

    pub fn take_back(&mut self, thread: &Thread) {
        let Self::Given(reservation) = *self else { return };
        *self = Self::Ready(reservation);
        let now = Thread::find(thread.tid, thread.start_time);
        if let Some(now) = now.filter(|now| now.policy == libc::SCHED_DEADLINE) {
            let _ = now.make_ordinary(libc::SCHED_OTHER, reservation.flags);
            // The change of class has put its slack back to the usual.
            let _ = set_timer_slack(now.tid, 1);
        }
    }
}
