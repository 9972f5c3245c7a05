//! An event-driven simulator, in exact nanoseconds.
//!
//! Each task is a thread: it has one job at a time, and a job that is released while the last is
//! unfinished waits for it. So memory depends on the number of tasks and not on the number of jobs.
//! The scheduler's own C core tells a thread's jobs apart, and keeps their budgets and allowances.

mod engine;
mod jobs;
mod settings;
mod tally;
#[cfg(test)]
pub(crate) mod tests;
mod threads;
mod tracer;

use self::engine::Engine;
use self::jobs::Jobs;
pub(crate) use self::jobs::check_size;
pub use self::jobs::{Arrival, default_duration};
pub use self::settings::{Late, Settings};
use self::threads::Threads;
use self::tracer::{Sink, Tracer};
use crate::bridge::lane_grant;
use crate::cpus::CpuSet;
use crate::lanes::{self, Costs};
use crate::outcome::Outcome;
use crate::policy::allowance::Grant;
use crate::policy::{Machine, Policy, Rules};
use crate::time::Span;
use crate::workload::Task;

/// Simulates `tasks` under a built-in policy.
pub fn simulate(tasks: &[Task], policy: Policy, settings: &Settings) -> Outcome {
    Simulation::new(tasks, settings).run(policy)
}

/// A simulation that needs more than [`simulate`] offers: other jobs, a trace, or rules of its own.
pub struct Simulation<'a> {
    tasks: &'a [Task],
    settings: Settings,
    jobs: Option<Jobs<'a>>,
    sink: Option<Sink<'a>>,
    seed: u64,
    grants: Option<Vec<Grant>>,
    cap: Option<Span>,
}

impl<'a> Simulation<'a> {
    /// The tasks' habits are played out, but for their locks.
    pub fn new(tasks: &'a [Task], settings: &Settings) -> Self {
        Self {
            tasks,
            settings: *settings,
            jobs: None,
            sink: None,
            seed: 0,
            grants: None,
            cap: None,
        }
    }

    /// Chooses each job's jitter and work, where a task's habits let them vary.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Caps every thread's allowance.
    pub(crate) fn allowance(self, cap: Option<Span>) -> Self {
        Self { cap, ..self }
    }

    /// Takes each task's lanes and allowance from `grants`. By default they are those that admission
    /// would give on the simulated machine.
    pub(crate) fn grants(self, grants: Option<Vec<Grant>>) -> Self {
        Self { grants, ..self }
    }

    /// Takes the jobs from `next`, which is given a task's index and gives that task's next job, in
    /// order of release, or `None` after its last. The tasks still supply names, periods and affinities.
    /// A job with another WCET or deadline than the last, or of a task with no period, is a new tag.
    pub fn jobs(self, next: Jobs<'a>) -> Self {
        Self { jobs: Some(next), ..self }
    }

    /// Gives `sink` every event, in order of time. A task's thread id is its index plus one.
    pub fn trace(self, sink: Sink<'a>) -> Self {
        Self { sink: Some(sink), ..self }
    }

    pub fn run(self, policy: Policy) -> Outcome {
        let rules = policy.rules(self.settings.quantum);
        self.run_rules(policy.name(), rules)
    }

    /// Runs under any policy. `name` is what the outcome calls it.
    pub fn run_rules(self, name: &str, rules: Box<dyn Rules + Send>) -> Outcome {
        let Self { tasks, settings, jobs, sink, seed, grants, cap } = self;
        let cpus = CpuSet::first(settings.cpus);
        let machine = Machine::with_rules(rules, cpus, settings.margin);
        let plan = || lanes::plan(tasks, cpus, costs(&settings));
        let grants = machine.keeps_allowances().then(|| grants.unwrap_or_else(plan));
        let grants = grants.iter().flatten().map(|grant| lane_grant(grant, |cpu| cpu as u32));
        let threads = Threads::new(tasks, jobs, settings.duration, seed, cap);
        let tracer = sink.map(|sink| Tracer::new(sink, tasks, cpus));
        let engine = Engine::new(threads, grants.collect(), &settings, machine, tracer);
        engine.run().outcome(name, settings.cpus)
    }
}

/// A job may switch in twice at its lane's cost: at its start, and for the job that it preempted.
fn costs(settings: &Settings) -> Costs {
    let Settings { margin, switch_cost, .. } = *settings;
    let costs = Costs::new(margin, 0.0);
    Costs { margin: margin.max(switch_cost), job: costs.job.max(switch_cost * 2), ..costs }
}
