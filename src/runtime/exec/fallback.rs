//! The real SCHED_DEADLINE, for threads that asked for it, while the scheduler is gone.

use nix::errno::Errno;

use super::attr::{RESET_ON_FORK, Reservation};
use super::link::make_ordinary;
use crate::runtime::thread::{Thread, set_timer_slack};
use crate::sys::sched_attr::SchedAttr;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Fallback {
    /// Another tagged the thread, so the kernel would have given it nothing.
    #[default]
    Unasked,
    /// Only this scheduler would have let the caller have it.
    Forbidden,
    Ready,
    Given,
}

impl Fallback {
    /// After a request by a caller that is, or is not, `privileged`.
    pub fn asked(&mut self, privileged: bool) {
        if *self != Self::Given {
            *self = if privileged { Self::Ready } else { Self::Forbidden };
        }
    }

    /// Fails with the reason that the kernel refuses, or if it `may_panic` at being asked.
    pub fn give(
        &mut self,
        thread: &Thread,
        reservation: Reservation,
        may_panic: bool,
    ) -> Result<(), &'static str> {
        match self {
            Self::Unasked => return Ok(()),
            Self::Forbidden => return Err("its caller lacks CAP_SYS_NICE"),
            Self::Ready | Self::Given => {}
        }
        if may_panic {
            return Err("this kernel could log a warning, and kernel.panic_on_warn is set");
        }
        // Under a tag it could fork, which SCHED_DEADLINE allows only with this flag.
        let flags = reservation.flags | RESET_ON_FORK;
        match (SchedAttr { flags, ..reservation.shown(SchedAttr::default(), 0) })
            .apply_to(thread.tid)
        {
            Ok(()) => *self = Self::Given,
            Err(Errno::ESRCH) => {}
            Err(Errno::EBUSY) => return Err("too little bandwidth is left"),
            Err(Errno::EPERM) => return Err("it is pinned, or `exec` lacks CAP_SYS_NICE"),
            Err(_) => return Err("its times are outside the kernel's limits"),
        }
        Ok(())
    }

    pub fn take_back(&mut self, thread: &Thread, reservation: Reservation) {
        if *self != Self::Given {
            return;
        }
        *self = Self::Ready;
        let is_ours = |now: &Thread| {
            now.start_time == thread.start_time && now.policy == libc::SCHED_DEADLINE
        };
        if let Some(now) = Thread::open(thread.tid).ok().filter(is_ours) {
            let _ = make_ordinary(&now, reservation.flags);
            // The change of class has put its slack back to the usual.
            let _ = set_timer_slack(now.tid, 1);
        }
    }
}
