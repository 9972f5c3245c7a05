//! A loop that only `sched_yield` paces, as programs for SCHED_DEADLINE have.

use scx_llzl::clock::{burn, now};
use scx_llzl::time::{Instant, Span};

/// When each cycle began.
pub fn pace_while(go_on: impl Fn() -> bool) -> Vec<Instant> {
    let mut cycles = Vec::with_capacity(10_000);
    while go_on() {
        std::thread::yield_now();
        cycles.push(now());
        burn(Span::micros(500));
    }
    cycles
}

/// In no stretch is the loop more than `slack` cycles ahead of one for each period, or behind.
#[track_caller]
pub fn assert_paced(cycles: &[Instant], period: Span, slack: f64) {
    const STRETCH: usize = 20;
    let error = |it: &[Instant]| (it[STRETCH] - it[0]).ratio(period) - STRETCH as f64;
    let stretches = cycles.windows(STRETCH + 1);
    let stretch = stretches.max_by(|a, b| error(a).abs().total_cmp(&error(b).abs()));
    let (stretch, worst) = stretch.map(|it| (it, error(it))).expect("enough cycles");
    println!("{} cycles; {STRETCH} of them were at worst {worst:.2} periods late", cycles.len());
    let gaps = Vec::from_iter(stretch.windows(2).map(|it| (it[1] - it[0]).to_string()));
    println!("from {:?}, they took {}", stretch[0], gaps.join(", "));
    assert!(worst.abs() <= slack);
}
