//! Rescuing threads from a CPU that a SCHED_FIFO thread never lets go.
//!
//! Newer kernels keep some time for sched_ext on every CPU. On older ones a thread that is pinned
//! there, as some of the kernel's own are, never runs, and the watchdog blames the scheduler. So the
//! agent lends each such thread a moment in SCHED_FIFO itself.

use std::time::Duration;

use crate::clock::now;
use crate::cpus::CpuSet;
use crate::runtime::bpf::Bpf;
use crate::runtime::thread::{self, Thread};
use crate::runtime::{Engine, bandwidth};
use crate::sys::sched::{Class, set_class};
use crate::sys::sched_attr::SchedAttr;
use crate::time::{Instant, Span};

/// A CPU that has been held for this long is not coming back soon.
const HELD: Span = Span::secs(1);
const LOAN: Duration = Duration::from_millis(2);
const TOP_PRIORITY: u32 = 99;

pub struct Rescue {
    /// Well within the engine's watchdog.
    interval: Span,
    looked: Instant,
    rescued: Instant,
}

impl Rescue {
    pub fn if_needed(engine: Engine) -> Option<Self> {
        let interval = Span::secs(if engine == Engine::User { 1 } else { 8 });
        (!bandwidth::has_server()).then(|| Self { interval, looked: now(), rescued: Instant::ZERO })
    }

    pub fn due(&self) -> Instant {
        self.looked + self.interval
    }

    /// Looking is cheap, so it is done whenever the agent is awake, and that puts off its next wake-up.
    pub fn attend(&mut self, bpf: &Bpf) {
        self.looked = now();
        let cpus = bpf.layout.domains.iter().flat_map(CpuSet::iter);
        let held: CpuSet =
            cpus.filter(|&cpu| Instant(bpf.tables.withhold_at(cpu)) < self.looked - HELD).collect();
        if held.is_empty() || self.looked - self.rescued < HELD {
            return;
        }
        self.rescued = self.looked;
        let ordinary = thread::all().filter(|thread| thread.real_time_class().is_none());
        for thread in
            ordinary.filter(|thread| thread.runnable_on().is_some_and(|cpu| held.contains(cpu)))
        {
            if thread.affinity().is_ok_and(|cpus| cpus.is_subset(&held)) {
                lend_priority(&thread);
            } else {
                thread::requeue(thread.tid);
            }
        }
    }
}

fn lend_priority(thread: &Thread) {
    if let Ok(attributes) = SchedAttr::of(thread.tid)
        && set_class(thread.tid, Class::Fifo(TOP_PRIORITY)).is_ok()
    {
        std::thread::sleep(LOAN);
        let _ = attributes.apply_to(thread.tid);
    }
}
