//! Ordinary threads that only spin: hogs, and a measure of the CPU time that is left for them.

use std::thread::{self, JoinHandle};

use scx_llzl::clock;
use scx_llzl::cpus::CpuSet;
use scx_llzl::run::table::pin;
use scx_llzl::sys::sched::THIS_THREAD;
use scx_llzl::sys::spin;
use scx_llzl::time::{Instant, Span};

/// One thread on each CPU, spinning from a little before `from` until `to`.
pub struct Spinners(Vec<JoinHandle<u64>>);

impl Spinners {
    pub fn start(cpus: CpuSet, from: Instant, to: Instant) -> Self {
        let spinner = move |cpu| {
            pin(THIS_THREAD, CpuSet::from_iter([cpu])).expect("the CPU is one of this process's");
            clock::sleep_until(from - Span::millis(5));
            let mut turns = 0;
            loop {
                spin::briefly();
                match clock::now() {
                    time if time >= to => return turns,
                    time => turns += u64::from(time >= from),
                }
            }
        };
        Self(cpus.iter().map(|cpu| thread::spawn(move || spinner(cpu))).collect())
    }

    /// Waits for the end, and gives the turns that they made in their window.
    pub fn turns(self) -> f64 {
        self.0.into_iter().map(|thread| thread.join().expect("a spinner failed") as f64).sum()
    }
}
