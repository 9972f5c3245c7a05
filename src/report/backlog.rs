//! The jobs of a thread that has fallen behind. It does not sleep between them, so the trace does not show
//! where each ends. They are taken to share its CPU time equally.

use super::job::Life;
use crate::time::{Instant, Span};

/// More of one backlog's jobs than this are counted, and not followed.
pub const MOST_JOBS: u64 = 100_000;

/// A life that may hold several jobs.
pub struct Backlog {
    pub id: usize,
    pub life: Life,
    pub period: Span,
    /// When the thread slept, or else when the trace lost sight of it.
    pub end: Instant,
    pub has_ended: bool,
}

/// One of its jobs.
pub struct Estimate {
    pub release: Instant,
    /// When the one before had finished.
    pub began: Instant,
    pub finish: Instant,
    pub unfinished: bool,
}

impl Backlog {
    /// The CPU time of each job, and the jobs. `usual` is what the thread's other jobs have taken. A thread that
    /// has done less work than that has skipped some.
    pub fn divide(&self, usual: Option<Span>) -> (Span, Vec<Estimate>) {
        let Self { life, period, end, has_ended, .. } = self;
        let (used, periods) = (life.cpu_time(), ((*end - life.release).0 / period.0).max(0));
        let most = 1 + if life.unclear { periods } else { periods.min(life.behind as i64) };
        let expected = usual.unwrap_or(life.budget).max(Span(1));
        let done = match usual {
            None if !life.unclear => most,
            _ => ((used + expected / 2).0 / expected.0).clamp(1, most),
        };
        let each = if *has_ended { used / done } else { expected.max(used / most) };
        let count = if life.unclear { done } else { most }.min(MOST_JOBS as i64);
        let mut began = life.began;
        let estimate = |index: i64| {
            let release = life.release + *period * index;
            let is_last = *has_ended && index + 1 >= done;
            let finish = life.when_used(each * (index + 1)).filter(|_| !is_last);
            // It did not sleep, so the next job had come.
            let finish = finish.map(|finish| finish.max(release + *period).min(*end));
            let (unfinished, finish) =
                (finish.is_none() && !has_ended, finish.unwrap_or(*end).max(release));
            let began = std::mem::replace(&mut began, finish).clamp(release, finish);
            Estimate { release, began, finish, unfinished }
        };
        (each, (0..count).map(estimate).collect())
    }
}
