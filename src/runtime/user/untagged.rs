//! The user engine's fair shares for untagged work.

use super::carrier::Runnable;
use super::recent::Recent;
use crate::sys::bpf::intf;
use crate::time::Span;

const NORMAL_WEIGHT: u64 = intf::tuning_NORMAL_WEIGHT as u64;
/// About nice 6 to -6. With a wider range, the lightest could wait until the watchdog fired.
const WEIGHTS: std::ops::RangeInclusive<u64> = 25..=400;
/// How far past the clock a slice takes a thread's virtual time. The clock trails by about a slice,
/// so the usual slice at nice 0 is half of this.
const HORIZON: u64 = 16_000_000;
const SHORTEST_SLICE: Span = Span::millis(1);
const LONGEST_SLICE: Span = Span::millis(100);
/// How far behind the clock a thread's virtual time may be.
const MAX_LEAD: u64 = 20_000_000;

/// A virtual time that puts a job behind the kernel threads in its CPU's DSQ.
pub const AFTER_KTHREADS: u64 = u64::MAX >> 2;

#[derive(Default)]
pub struct FairShares {
    /// Of virtual time, which is CPU time divided by weight.
    clock: u64,
    /// Each thread's `ran_since_waking` when it was last placed.
    seen: Recent<Span>,
}

impl FairShares {
    /// A thread's time since it was last placed, which the agent may have cut into several runs.
    fn time_used(&mut self, thread: &Runnable) -> Span {
        let before = self.seen.get(thread.tid).filter(|_| thread.vtime != AFTER_KTHREADS);
        self.seen.set(thread.tid, thread.ran_since_waking);
        before.map_or(thread.ran, |before| thread.ran.max(thread.ran_since_waking - before))
    }

    /// The slice and the virtual time to dispatch a thread with.
    ///
    /// CPUs take threads from scx_rustland_core's ring one at a time, so busy threads mostly take
    /// turns whatever their virtual times. It is the slices that even those out.
    pub fn place(&mut self, thread: &Runnable) -> (Span, u64) {
        let weight = thread.weight.clamp(*WEIGHTS.start(), *WEIGHTS.end());
        // A thread that last ran as a job has no virtual time of its own.
        let last = if thread.vtime == AFTER_KTHREADS { self.clock } else { thread.vtime };
        let ran = self.time_used(thread).clamp(Span::ZERO, LONGEST_SLICE).0.cast_unsigned();
        let vtime = (last + ran * NORMAL_WEIGHT / weight).max(self.clock.saturating_sub(MAX_LEAD));
        // Its last virtual time had come, or it would not have run.
        self.clock = self.clock.max(last.min(self.clock + ran));
        let slice = (self.clock + HORIZON).saturating_sub(vtime) * weight / NORMAL_WEIGHT;
        (Span(slice.cast_signed()).clamp(SHORTEST_SLICE, LONGEST_SLICE), vtime)
    }
}
