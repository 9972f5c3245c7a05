//! The suites, one for each kind of question.

mod agent;
mod cost;
mod deadlines;
mod habits;
mod latency;
mod shortest;
mod soaks;
mod task;
mod untagged;

use crate::bench::Bench;
use crate::suite::Suite;

pub fn run(suite: Suite, bench: &Bench) {
    match suite {
        Suite::Periodic => deadlines::periodic(bench),
        Suite::Aperiodic => deadlines::aperiodic(bench),
        Suite::Overload => deadlines::overload(bench),
        Suite::Lifelike => deadlines::lifelike(bench),
        Suite::Habits => habits::run(bench),
        Suite::Margin => deadlines::margin(bench),
        Suite::Latency => latency::run(bench),
        Suite::Cost => cost::run(bench),
        Suite::Untagged => untagged::run(bench),
        Suite::Agent => agent::run(bench),
        Suite::Shortest => shortest::run(bench),
        Suite::Soak => soaks::stress(bench),
        Suite::Races => soaks::races(bench),
    }
}
