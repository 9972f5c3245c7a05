//! How promptly ordinary threads are served: when they wake, and when another yields to them.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use scx_llzl::clock::{burn, now, sleep_until};
use scx_llzl::time::Span;

/// No multiple of a tick.
const SLEEP: Span = Span::micros(4700);
const WORK: Span = Span::micros(50);

/// The lateness of each of `count` wake-ups of this thread, least first. Its timer slack is part of it.
pub fn lateness(count: usize) -> Vec<Span> {
    let wake = |_| {
        let due = now() + SLEEP;
        sleep_until(due);
        let late = now() - due;
        burn(WORK);
        late
    };
    let mut times = Vec::from_iter((0..count).map(wake));
    times.sort();
    times
}

/// How long `threads` take to pass a token on `count` times, each yielding until it has it.
pub fn hand_offs(threads: usize, count: usize) -> Span {
    let (passes, began) = (&AtomicUsize::new(0), now());
    thread::scope(|scope| {
        for own in 0..threads {
            scope.spawn(move || {
                for turn in (own..count).step_by(threads) {
                    while passes.load(Relaxed) != turn {
                        thread::yield_now();
                    }
                    passes.store(turn + 1, Relaxed);
                }
            });
        }
    });
    now() - began
}
