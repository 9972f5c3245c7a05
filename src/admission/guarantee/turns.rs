//! What the untagged share costs jobs.
//!
//! The scheduler withholds a CPU for short turns, but only one that jobs have kept nearly full
//! for a while. So light sets lose nothing, and others lose a bounded time on a few CPUs.

use crate::admission::Platform;
use crate::time::Span;

const TURN: Span = Span::millis(1);
/// A CPU that takes a turn has run jobs for all of this long, less the untagged share.
pub const RUN_UP: Span = Span::millis(95);

/// The most time for which one CPU is withheld in any `window`: `share * window + 2 turns`.
pub fn time_in(window: Span, platform: &Platform) -> f64 {
    if platform.untagged_share == 0.0 {
        return 0.0;
    }
    platform.untagged_share * window.0 as f64 + (TURN * 2).0 as f64
}

/// The most CPUs that are withheld at once, if jobs do at most `work` ns in any [`RUN_UP`].
pub fn cpus_at_once(work: f64, platform: &Platform) -> usize {
    if platform.untagged_share == 0.0 {
        return 0;
    }
    (work / ((1.0 - platform.untagged_share) * RUN_UP.0 as f64)) as usize
}
