//! What the kernel counts for each thread. rt-app's logs tell nothing of preemption.

use std::fs;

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

fn read(tid: Tid, file: &str) -> Option<String> {
    fs::read_to_string(format!("/proc/{tid}/task/{tid}/{file}")).ok()
}

/// The value on the line `key: value`.
fn value<'a>(text: &'a str, key: &str) -> Option<&'a str> {
    text.lines().find_map(|line| Some(line.strip_prefix(key)?.split_once(':')?.1.trim()))
}

impl Counters {
    /// `None` once the thread has ended.
    pub fn of(tid: Tid) -> Option<Self> {
        let (status, sched) = (read(tid, "status")?, read(tid, "sched").unwrap_or_default());
        let stat: procfs::process::Stat =
            procfs::FromRead::from_read(read(tid, "stat")?.as_bytes()).ok()?;
        let tick = Span::secs(1) / procfs::ticks_per_second() as i64;
        Some(Self {
            preemptions: value(&status, "nonvoluntary_ctxt_switches")?.parse().ok()?,
            sleeps: value(&status, "voluntary_ctxt_switches")?.parse().ok()?,
            migrations: value(&sched, "se.nr_migrations").and_then(|count| count.parse().ok()),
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
    read(tid, "syscall").is_none_or(|text| text.starts_with(&call))
}
