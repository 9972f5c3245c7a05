//! EDF's demand test for one lane.
//!
//! A lane keeps its deadlines if, in every window of length `t`,
//!
//! ```text
//! Σ (⌊(t − deadline) / period⌋ + 1) × work  ≤  supply(t)
//! ```
//!
//! where each deadline is what is left once the allowance and the margin are taken off.

use super::Costs;
use crate::sys::bpf::intf;
use crate::time::Span;

/// With more pieces than this, a lane is tested by its density, which takes constant time.
pub const MOST_EXACT: usize = 24;
/// A lane that is full to a hair needs a test without end. Giving up only loses a guarantee.
const MOST_STEPS: usize = 500;
/// Allows for rounding, so that shares may add up to a whole CPU.
const EPSILON: f64 = 1e-12;

/// A stream of jobs as the test sees it, in nanoseconds.
#[derive(Debug, Clone, Copy)]
pub struct Demand {
    pub work: i64,
    pub deadline: i64,
    pub period: i64,
}

impl Demand {
    pub fn utilisation(&self) -> f64 {
        self.work as f64 / self.period as f64
    }

    pub fn density(&self) -> f64 {
        if self.deadline > 0 { self.work as f64 / self.deadline as f64 } else { f64::INFINITY }
    }

    fn jobs_due_by(&self, time: i64) -> i64 {
        if time < self.deadline { 0 } else { (time - self.deadline) / self.period + 1 }
    }
}

/// Untagged work takes no turn from a job that is entitled and due within this time.
const UNDISTURBED: Span = Span(intf::tuning_UNDISTURBED as i64);

impl Costs {
    /// The most that a lane's jobs may take of it in the long run.
    pub(super) fn capacity(&self) -> f64 {
        1.0 - self.kernel_share - self.untagged_share + EPSILON
    }

    /// The shortest window in which a lane is sure to get through `work`.
    pub(super) fn time_for(&self, work: f64) -> f64 {
        let undisturbed = work / (1.0 - self.kernel_share);
        undisturbed.max((work - self.untagged_share * UNDISTURBED.0 as f64) / self.capacity())
    }

    /// The test, by Zhang and Burns's quick walk back from the last window that could fail.
    pub(super) fn carries(&self, demands: &[Demand]) -> bool {
        let sum = |of: fn(&Demand) -> f64| demands.iter().map(of).sum::<f64>();
        if sum(Demand::density) <= self.capacity() {
            return true;
        }
        let spare = self.capacity() - sum(Demand::utilisation);
        if spare <= 0.0 || demands.iter().any(|demand| demand.deadline < demand.work) {
            return false;
        }
        // Demand is at most utilisation × t + burst, which the supply overtakes for good.
        let burst = sum(|it| it.utilisation() * (it.period - it.deadline).max(0) as f64);
        let early = burst / (spare + self.untagged_share);
        let last = early.max((burst - self.untagged_share * UNDISTURBED.0 as f64) / spare);
        let mut time = last.min(Span::LONGEST.0 as f64) as i64;
        for _ in 0..MOST_STEPS {
            let (mut work, mut latest) = (0, 0);
            for demand in demands {
                if let jobs @ 1.. = demand.jobs_due_by(time) {
                    work += jobs * demand.work;
                    latest = latest.max(demand.deadline + (jobs - 1) * demand.period);
                }
            }
            let needed = self.time_for(work as f64).ceil() as i64;
            if work == 0 || needed > latest {
                return work == 0 && last < Span::LONGEST.0 as f64;
            }
            time = needed - 1;
        }
        false
    }
}
