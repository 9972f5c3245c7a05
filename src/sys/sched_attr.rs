//! `struct sched_attr`, and the two system calls that carry it.

use nix::errno::Errno;

use crate::tag::{Tag, Tid};

pub(crate) const RESET_ON_FORK: u64 = libc::SCHED_FLAG_RESET_ON_FORK as u64;

/// The kernel's second version of the structure. The first ends before `util_min`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub struct SchedAttr {
    pub size: u32,
    pub policy: i32,
    pub flags: u64,
    pub nice: i32,
    pub priority: u32,
    pub runtime: u64,
    pub deadline: u64,
    pub period: u64,
    pub util_min: u32,
    pub util_max: u32,
}

// SAFETY: every field is an integer.
unsafe impl plain::Plain for SchedAttr {}

impl SchedAttr {
    pub(crate) const FIRST_SIZE: usize = 48;
    pub const SIZE: usize = size_of::<Self>();

    /// A request for SCHED_DEADLINE.
    pub(crate) fn reserving(tag: Tag, flags: u64) -> Self {
        let [runtime, deadline, period] =
            [tag.wcet, tag.deadline, tag.period].map(|span| span.0.cast_unsigned());
        Self { policy: libc::SCHED_DEADLINE, flags, runtime, deadline, period, ..Self::default() }
    }

    pub(crate) fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the layout is C's, with no padding.
        unsafe { plain::as_mut_bytes(self) }
    }

    pub fn of(tid: Tid) -> nix::Result<Self> {
        Self::get(tid, 0)
    }

    fn get(tid: Tid, flags: u32) -> nix::Result<Self> {
        let mut attr = Self::default();
        // SAFETY: the kernel writes at most `SIZE` bytes to `attr`, which outlives the call.
        let result = unsafe {
            libc::syscall(libc::SYS_sched_getattr, tid, &raw mut attr, Self::SIZE, flags)
        };
        Errno::result(result).map(|_| attr)
    }

    pub fn apply_to(self, tid: Tid) -> nix::Result<()> {
        let attr = Self { size: Self::SIZE as u32, ..self };
        // SAFETY: the kernel reads `size` bytes of `attr`, which outlives the call.
        let result = unsafe { libc::syscall(libc::SYS_sched_setattr, tid, &raw const attr, 0) };
        Errno::result(result).map(drop)
    }
}

/// What `sched_getscheduler` answers.
pub fn policy_of(tid: Tid) -> nix::Result<i64> {
    // SAFETY: the call takes no pointer.
    Errno::result(unsafe { libc::syscall(libc::SYS_sched_getscheduler, tid) })
}

/// Asks `sched_getattr` for what is left of the runtime, and for the absolute deadline.
pub(crate) const DYNAMIC: u32 = 1;

/// A kernel that knows the flag looks for the thread before it looks at the flag.
pub(crate) fn has_dynamic_flag() -> bool {
    SchedAttr::get(Tid::MAX, DYNAMIC) == Err(Errno::ESRCH)
}
