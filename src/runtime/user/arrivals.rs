//! Which hand-over of a thread is its latest.
//!
//! A waiting thread is handed over again at each change of its attributes. scx_rustland_core carries out
//! a stale dispatch for any CPU, and that sets the slice of a thread that may be running. If the thread
//! yields just then, it is queued with no slice, and the kernel logs a warning.

use super::carrier::Runnable;
use super::recent::Recent;

/// Each thread's latest serial.
#[derive(Default)]
pub struct Arrivals(Recent<u64>);

impl Arrivals {
    pub fn note(&mut self, thread: &Runnable) {
        self.0.set(thread.tid, thread.serial);
    }

    /// False if in doubt, as a thread whose latest hand-over is dropped never runs again.
    pub fn is_superseded(&self, thread: &Runnable) -> bool {
        self.0.get(thread.tid).is_some_and(|latest| latest != thread.serial)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::user::recent::REMEMBERED;
    use crate::tag::Tid;
    use crate::time::Span;

    fn arrival(tid: Tid, serial: u64) -> Runnable {
        let (ran, ran_since_waking) = (Span::ZERO, Span::ZERO);
        Runnable { tid, serial, weight: 100, vtime: 0, ran, ran_since_waking }
    }

    #[test]
    fn only_a_later_arrival_of_the_same_id_supersedes() {
        let mut arrivals = Arrivals::default();
        let [first, second, reused_id] = [5, 6, 1].map(|serial| arrival(7, serial));
        for (earlier, later) in [(first, second), (second, reused_id)] {
            arrivals.note(&earlier);
            arrivals.note(&later);
            assert!(arrivals.is_superseded(&earlier) && !arrivals.is_superseded(&later));
        }
        arrivals.note(&arrival(7 + REMEMBERED as Tid, 9));
        assert!(!arrivals.is_superseded(&reused_id));
    }
}
