//! An event-driven simulator, in exact nanoseconds.
//!
//! Each task is a thread: it has one job at a time, and a job that is released while the last is
//! unfinished waits for it. So memory depends on the number of tasks and not on the number of jobs.

mod engine;
mod habits;
mod jobs;
mod overrun;
mod tally;
mod terms;
#[cfg(test)]
pub(crate) mod tests;
mod tracer;

pub use jobs::{Arrival, check_size, default_duration};

use crate::cpus::CpuSet;
use crate::lanes::{self, Costs};
use crate::outcome::Outcome;
use crate::policy::allowance::Grant;
use crate::policy::{DEFAULT_QUANTUM, Machine, Policy, Rules};
use crate::time::Span;
use crate::trace::Record;
use crate::workload::{Habits, Task};

/// The simulated machine, and what to keep of the run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Settings {
    /// CPUs 0 to `cpus - 1`.
    pub cpus: usize,
    /// A laxity of this much or less counts as zero.
    pub margin: Span,
    /// How long a CPU takes to begin each job that it is given. It is not taken from the WCET.
    pub switch_cost: Span,
    /// How often `llf` decides again.
    pub quantum: Span,
    /// Jobs are released for this long, and all of them are run to their end. `None` is
    /// [`default_duration`], or no limit for jobs from [`Simulation::jobs`].
    pub duration: Option<Span>,
    pub late: Late,
    /// Whether the outcome lists every job.
    pub job_log: bool,
}

impl Settings {
    /// An ideal machine: no margin and no cost.
    pub fn new(cpus: usize) -> Self {
        Self {
            cpus,
            margin: Span::ZERO,
            switch_cost: Span::ZERO,
            quantum: DEFAULT_QUANTUM,
            duration: None,
            late: Late::RunOn,
            job_log: false,
        }
    }
}

/// What becomes of a job that misses its deadline.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Late {
    /// It runs to its end, as on a kernel.
    #[default]
    RunOn,
    /// It is dropped if it waits with negative laxity, as in the LLZL paper's experiments.
    Drop,
    /// The simulation stops when the first late job ends. Unfinished jobs are not counted.
    Stop,
}

/// Simulates `tasks` under a built-in policy.
pub fn simulate(tasks: &[Task], policy: Policy, settings: &Settings) -> Outcome {
    Simulation::new(tasks, settings).run(policy)
}

/// Gives the next job of the task with this index, or `None` after its last.
type Jobs<'a> = &'a mut dyn FnMut(usize) -> Option<Arrival>;
type Sink<'a> = &'a mut dyn FnMut(Record);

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
    /// order of release, or `None` after its last. The tasks still supply names and affinities.
    pub fn jobs(self, next: Jobs<'a>) -> Self {
        Self { jobs: Some(next), ..self }
    }

    /// Gives `sink` every event, in order of time. A task's thread id is its index plus one.
    pub fn trace<'b>(self, sink: Sink<'b>) -> Simulation<'b>
    where
        'a: 'b,
    {
        let Self { tasks, settings, jobs, seed, grants, cap, .. } = self;
        let jobs = jobs.map(|next| next as Jobs);
        Simulation { tasks, settings, jobs, sink: Some(sink), seed, grants, cap }
    }

    pub fn run(self, policy: Policy) -> Outcome {
        let rules = policy.rules(self.settings.quantum);
        self.run_rules(policy.name(), rules)
    }

    /// Runs under any policy. `name` is what the outcome calls it.
    pub fn run_rules(self, name: &str, rules: Box<dyn Rules + Send>) -> Outcome {
        let Self { tasks, settings, jobs, sink, seed, grants, cap } = self;
        let machine = Machine::with_rules(rules, CpuSet::first(settings.cpus), settings.margin);
        let source = jobs::Source::new(tasks, jobs, settings.duration);
        let tracer = sink.map(|sink| tracer::Tracer::new(sink, tasks, machine.cpus()));
        let mut engine = engine::Engine::new(tasks, settings, machine, source, tracer);
        let has_habits = tasks.iter().any(|task| task.habits != Habits::default());
        engine.routines = has_habits.then(|| habits::Routines::new(tasks, seed));
        if engine.machine.keeps_allowances() {
            let plan = || {
                lanes::plan(
                    tasks,
                    |id| tasks[id].habits.guarantee,
                    engine.machine.cpus(),
                    costs(&settings),
                )
            };
            let grants = grants.unwrap_or_else(plan);
            for (id, (pace, grant)) in engine.paces.iter_mut().zip(grants).enumerate() {
                pace.cap = [tasks[id].habits.allowance, cap].into_iter().flatten().min();
                (pace.grant, pace.is_trusted) = (grant, tasks[id].wishes().trusted);
            }
        }
        engine.run().outcome(name, settings.cpus, tasks)
    }
}

/// A job may switch in twice at its lane's cost: at its start, and for the job that it preempted.
fn costs(settings: &Settings) -> Costs {
    let Settings { margin, switch_cost, .. } = *settings;
    let costs = Costs::new(margin, 0.0);
    Costs { margin: margin.max(switch_cost), job: costs.job.max(switch_cost * 2), ..costs }
}
