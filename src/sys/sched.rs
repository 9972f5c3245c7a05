//! The kernel's own scheduling classes.

use std::io;

use super::sched_attr::SchedAttr;
use crate::cpus::CpuSet;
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
    let (policy, priority) = match class {
        Class::Ordinary => (libc::SCHED_OTHER, 0),
        Class::Fifo(priority) => (libc::SCHED_FIFO, priority),
        Class::Deadline(tag) => return Ok(SchedAttr::reserving(tag, 0).apply_to(tid)?),
    };
    Ok(SchedAttr { policy, priority, ..Default::default() }.apply_to(tid)?)
}

pub(crate) fn set_affinity(tid: Tid, cpus: CpuSet) -> io::Result<()> {
    let mut mask = nix::sched::CpuSet::new();
    cpus.iter().try_for_each(|cpu| mask.set(cpu))?;
    Ok(nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(tid), &mask)?)
}
