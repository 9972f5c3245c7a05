//! PREEMPT_RT has no BPF timers, so there a thread sleeps until the time that BPF asks for.

use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::Result;
use libbpf_rs::MapHandle;

use super::{MAX_TAGS, Ring, Worker};
use crate::clock::now;
use crate::sys::bpf::{Program, Tables};
use crate::time::{Instant, Span};

/// A nudge travels by a kernel thread, which a SCHED_FIFO thread on its CPU can hold up.
const LONGEST_SLEEP: Span = Span::millis(100);

/// BPF sends a nudge whenever it moves the time forward.
pub fn start(tables: Arc<Tables>, nudges: MapHandle, fire: Program) -> Result<Worker<()>> {
    Worker::start("llzl-clock", move |control| {
        let nudges = Ring::<u32>::new(&nudges)?;
        control.ready()?;
        loop {
            nudges.drain(MAX_TAGS, drop);
            let left = (Instant(tables.timer_at(0)) - now()).min(LONGEST_SLEEP);
            if !control.sleep([nudges.as_fd(); 2], left)? {
                return Ok(());
            }
            if Instant(tables.timer_at(0)) <= now() {
                fire.call(0u32)?;
            }
        }
    })
}
