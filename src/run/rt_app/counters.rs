//! What the kernel counts for each thread. rt-app's logs tell nothing of preemption.

use crate::runtime::thread::{text, value};
use crate::tag::Tid;
use crate::time::Span;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counters {
    /// Times that it left a CPU while it could still run.
    pub preemptions: u64,
    /// `None` on a kernel that does not show them.
    pub migrations: Option<u64>,
    pub cpu_time: Span,
    pub sleeps: u64,
    pub is_asleep: bool,
}

impl Counters {
    /// `None` once the thread has ended.
    pub fn of(tid: Tid) -> Option<Self> {
        let (status, sched) = (text(tid, "status").ok()?, text(tid, "sched").unwrap_or_default());
        let stat: procfs::process::Stat =
            procfs::FromRead::from_read(text(tid, "stat").ok()?.as_bytes()).ok()?;
        let tick = Span::secs(1) / procfs::ticks_per_second() as i64;
        Some(Self {
            preemptions: value(&status, "nonvoluntary_ctxt_switches")?,
            sleeps: value(&status, "voluntary_ctxt_switches")?,
            migrations: value(&sched, "se.nr_migrations"),
            cpu_time: tick * (stat.utime + stat.stime) as i64,
            is_asleep: stat.state == 'S',
        })
    }

    pub fn since(self, earlier: Self) -> Self {
        Self {
            preemptions: self.preemptions - earlier.preemptions,
            migrations: self.migrations.zip(earlier.migrations).map(|(now, then)| now - then),
            cpu_time: self.cpu_time - earlier.cpu_time,
            ..self
        }
    }
}

/// Whether the thread sleeps until a set time, as it does once its start-up is over.
pub fn awaits_timer(tid: Tid) -> bool {
    let call = format!("{} ", libc::SYS_clock_nanosleep);
    text(tid, "syscall").ok().is_none_or(|line| line.starts_with(&call))
}
