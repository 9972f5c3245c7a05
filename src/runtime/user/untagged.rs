//! The user engine's fair shares for untagged work.

use super::Runnable;
use crate::time::Span;

const NORMAL_WEIGHT: u64 = 100;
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

/// The clock of virtual time, which is CPU time divided by weight.
#[derive(Default)]
pub struct FairShares(u64);

impl FairShares {
    /// The slice and the virtual time to dispatch a thread with.
    ///
    /// CPUs take threads from scx_rustland_core's ring one at a time, so busy threads mostly take
    /// turns whatever their virtual times. It is the slices that even those out.
    pub fn place(&mut self, thread: &Runnable) -> (Span, u64) {
        let weight = thread.weight.clamp(*WEIGHTS.start(), *WEIGHTS.end());
        // A thread that last ran as a job has no virtual time of its own.
        let last = if thread.vtime == AFTER_KTHREADS { self.0 } else { thread.vtime };
        let ran = thread.ran.clamp(Span::ZERO, LONGEST_SLICE).0.cast_unsigned();
        let vtime = (last + ran * NORMAL_WEIGHT / weight).max(self.0.saturating_sub(MAX_LEAD));
        // Its last virtual time had come, or it would not have run.
        self.0 = self.0.max(last.min(self.0 + ran));
        let slice = (self.0 + HORIZON).saturating_sub(vtime) * weight / NORMAL_WEIGHT;
        (Span(slice.cast_signed()).clamp(SHORTEST_SLICE, LONGEST_SLICE), vtime)
    }
}
