//! The kernel's own scheduling classes.

use std::io;

use crate::tag::{Tag, Tid};

/// Stands for the calling thread.
pub const THIS_THREAD: Tid = 0;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Class {
    /// SCHED_OTHER at nice 0, which a loaded sched_ext scheduler takes over.
    Ordinary,
    /// SCHED_FIFO at a priority from 1 to 99.
    Fifo(u32),
    Deadline(Tag),
}

/// Moves a thread to `class`, by `sched_setattr`.
pub fn set_class(tid: Tid, class: Class) -> io::Result<()> {
    let (policy, sched_priority, times) = match class {
        Class::Ordinary => (libc::SCHED_OTHER, 0, [0; 3]),
        Class::Fifo(priority) => (libc::SCHED_FIFO, priority, [0; 3]),
        Class::Deadline(tag) => {
            (libc::SCHED_DEADLINE, 0, [tag.wcet.0, tag.deadline.0, tag.period.0])
        }
    };
    let [sched_runtime, sched_deadline, sched_period] = times.map(i64::cast_unsigned);
    let attributes = libc::sched_attr {
        size: size_of::<libc::sched_attr>() as u32,
        sched_policy: policy.cast_unsigned(),
        sched_flags: 0,
        sched_nice: 0,
        sched_priority,
        sched_runtime,
        sched_deadline,
        sched_period,
    };
    // SAFETY: the kernel reads `size` bytes of `attributes`, which outlives the call.
    let result = unsafe { libc::syscall(libc::SYS_sched_setattr, tid, &raw const attributes, 0) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
