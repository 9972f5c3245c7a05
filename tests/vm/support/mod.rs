//! What the bodies of tests use, in the guest. Everything here panics where it cannot do its job.

mod bounds;
mod cgroup;
mod commands;
mod examples;
mod pacing;
mod ruled;
mod scheduler;
mod threads;
mod traces;

use std::fs;

pub use bounds::{latency, tolerance};
pub use cgroup::Cgroup;
pub use commands::{Process, Ran, llzl, run_json, sh};
pub use examples::{example, shipped_rules};
pub use pacing::{assert_paced, pace_while};
pub use ruled::{RULED_GROUP, Rules, ruled};
pub use scheduler::{
    BROKEN_INVARIANT, DEFAULTS, PLAIN_LLZL, QUICK_WATCHDOG, SHARED_TRACE, Scheduler, agent,
    agent_log, beside_the_scheduler, finish_deferred_work, finish_freeing, is_loaded, margin,
};
use scx_llzl::clock::{now, sleep_until, wait_for};
use scx_llzl::runtime::control::{self, Refusal, TaggedThread};
use scx_llzl::tag::{Tag, Tid, Wishes};
use scx_llzl::time::Span;
pub use threads::{
    AboveJobs, Hog, Job, Stage, Worker, assert_no_miss, become_user, cpu_times, lax, pin, this_cpu,
    thread_time,
};
pub use traces::{read_trace, shared_trace_since};

pub const fn ms(count: i64) -> Span {
    Span::millis(count)
}

/// A tag, from milliseconds.
pub const fn tag(wcet: i64, deadline: i64, period: i64) -> Tag {
    Tag { wcet: ms(wcet), deadline: ms(deadline), period: ms(period) }
}

/// The default wishes, as `change` leaves them.
pub fn wishing(change: impl FnOnce(&mut Wishes)) -> Wishes {
    let mut wishes = Wishes::default();
    change(&mut wishes);
    wishes
}

pub fn sleep(span: Span) {
    sleep_until(now() + span);
}

/// Says whether `holds` came true within `limit`.
pub fn within(limit: Span, holds: impl FnMut() -> bool) -> bool {
    wait_for(now() + limit, ms(10), holds)
}

/// What the scheduler has counted for a thread that must be tagged.
#[track_caller]
pub fn listed(tid: Tid) -> TaggedThread {
    control::get(tid).unwrap().expect("the thread is tagged")
}

pub fn is_tagged(tid: Tid) -> bool {
    control::get(tid).unwrap().is_some()
}

/// Why the scheduler refused a request, as it must have.
#[track_caller]
pub fn refusal<T: std::fmt::Debug>(answer: Result<T, control::Error>) -> Refusal {
    match answer {
        Err(control::Error::Refused(refusal)) => refusal,
        other => panic!("the request was not refused: {other:?}"),
    }
}

/// A value in /proc or /sys, changed until this is dropped.
pub struct Setting {
    path: &'static str,
    before: String,
}

impl Setting {
    pub fn change(path: &'static str, value: &str) -> Self {
        let before = fs::read_to_string(path).unwrap();
        fs::write(path, value).unwrap();
        Self { path, before }
    }
}

/// Takes CPU 1 offline, until the result is dropped.
pub fn unplug() -> Setting {
    Setting::change("/sys/devices/system/cpu/cpu1/online", "0")
}

impl Drop for Setting {
    fn drop(&mut self) {
        fs::write(self.path, &self.before).unwrap();
    }
}
