//! What the untagged share costs jobs. See `src/bpf/core/share.h`.
//!
//! A CPU spends credit while it runs jobs, and earns it `(1 - share) / share` times as fast while
//! it does not. It is withheld for turns only once the credit is gone. So light sets lose nothing,
//! and others lose a bounded time on the few CPUs that they can keep nearly full.

use crate::admission::Platform;
use crate::sys::bpf::intf;
use crate::time::Span;

const TURN: Span = Span(intf::tuning_TURN as i64);
const MAX_CREDIT: Span = Span(intf::tuning_MAX_CREDIT as i64);
const MAX_DEBT: Span = Span(intf::tuning_MAX_DEBT as i64);

/// The most ns for which one CPU is withheld in any `window`: `share·L + 2 turns`.
pub fn time_in(window: Span, platform: &Platform) -> f64 {
    if platform.untagged_share == 0.0 {
        return 0.0;
    }
    platform.untagged_share * window.0 as f64 + (TURN * 2).0 as f64
}

/// The most turns that one CPU begins in any `window`.
pub fn count_in(window: Span, platform: &Platform) -> usize {
    (time_in(window, platform) / TURN.0 as f64) as usize
}

/// The most CPUs that are withheld at once, if jobs do at most `work(L)` ns in any window `L`.
pub fn cpus_at_once(work: impl Fn(Span) -> f64, platform: &Platform) -> usize {
    let share = platform.untagged_share;
    // The first turn of all needs a CPU whose credit fell, over the last MAX_CREDIT, to zero.
    if share == 0.0 || work(MAX_CREDIT) < (1.0 - share) * MAX_CREDIT.0 as f64 {
        return 0;
    }
    // Later, a CPU in a turn has at best been paying off the greatest debt. Every window up to
    // MAX_CREDIT gives a bound, and which is best depends on the periods.
    let bound = |window: Span| {
        let open = window.0 as f64 - time_in(window, platform);
        let least_run = (1.0 - share) * open - share * MAX_DEBT.0 as f64;
        if least_run > 0.0 { (work(window) / least_run) as usize } else { usize::MAX }
    };
    let windows = (0..10).map(|step| MAX_CREDIT - Span::millis(5) * step);
    windows.map(bound).fold(platform.cpus.len(), usize::min)
}
