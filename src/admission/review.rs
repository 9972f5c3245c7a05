//! The verdict on a whole workload file, with what simulation shows where no test decides.

use std::fmt;

use serde::Serialize;

use super::guarantee::check_model;
use super::{Assessment, NAMED, Platform, Verdict, advice, assess};
use crate::lanes;
use crate::policy::Policy;
use crate::policy::allowance::Grant;
use crate::sim::{self, Settings, Simulation};
use crate::text::some_of;
use crate::time::Span;
use crate::workload::{Task, Workload};

/// A trial is shortened until it has no more jobs than this, so that the answer is prompt.
const MOST_JOBS: u64 = 1_000_000;

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Review {
    #[serde(flatten)]
    pub assessment: Assessment,
    /// Only for an unproven workload.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub simulation: Option<Trial>,
    /// One for each task.
    #[serde(skip)]
    pub standings: Vec<Standing>,
}

/// One simulation, with the releases that the file gives.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Trial {
    /// How long jobs were released for.
    pub duration_ns: Span,
    pub jobs: u64,
    pub missed: u64,
    pub max_lateness_ns: Span,
    /// The names of the tasks that missed.
    pub late_tasks: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Standing {
    pub guaranteed: bool,
    /// The most allowance that it can earn, under a policy that has them.
    #[serde(rename = "allowance_ns")]
    pub allowance: Option<Span>,
}

/// Judges `workload` on `platform`, whose CPUs must be numbered from 0.
pub fn examine(workload: &Workload, platform: &Platform) -> Review {
    let tasks = &workload.tasks;
    let mut assessment = assess(tasks, platform);
    let grants = (platform.policy == Policy::LlzlPlus)
        .then(|| lanes::plan(tasks, platform.cpus, platform.costs()));
    let is_proven = assessment.verdict == Verdict::Guaranteed;
    let habit = tasks
        .iter()
        .find_map(|task| Some(format!("the {} of '{}'", task.habits.beyond_proof()?, task.name)));
    let unmodelled = workload.unmodelled.first().or(habit.as_ref());
    if let (true, Some(first)) = (is_proven, unmodelled) {
        let reason = format!("the declared times pass, but not all is modelled: {first}");
        assessment = Assessment { verdict: Verdict::Unproven, reason };
    }
    let ways = (!is_proven).then(|| advice::ways(tasks, platform, None)).flatten();
    let advice = ways.map(|ways| match unmodelled {
        None => format!("it would be guaranteed {ways}"),
        Some(_) => format!("the declared times would pass {ways}"),
    });
    // Under other policies one thread's habits can delay any other. Under `llzl-plus` only those of
    // a one-off job can, since its lane counts on it to keep to its stated time.
    let is_plain = |task: &Task| task.habits.beyond_proof().is_none();
    let mut booked = tasks.iter().zip(grants.iter().flatten()).filter(|(_, it)| it.is_guaranteed());
    let lanes_hold = workload.unmodelled.is_empty()
        && booked.all(|(task, _)| task.period.is_some() || is_plain(task));
    let standing = |(index, task): (usize, &Task)| {
        let grant = grants.as_ref().map(|grants| grants[index]);
        let has_proof =
            grant.map_or(is_proven && unmodelled.is_none(), |it| it.is_guaranteed() && lanes_hold);
        let guaranteed = has_proof && is_plain(task) && check_model(task, platform).is_ok();
        let laxity = (task.deadline - task.wcet - platform.margin).max(Span::ZERO);
        let most = task.habits.allowance.map_or(laxity, |cap| cap.min(laxity));
        Standing { guaranteed, allowance: grant.map(|grant| grant.limit.min(most)) }
    };
    let standings = tasks.iter().enumerate().map(standing).collect();
    let undecided = assessment.verdict == Verdict::Unproven && !tasks.is_empty();
    let simulation = undecided.then(|| trial(workload, platform, grants)).flatten();
    let remarks = simulation.iter().map(Trial::to_string).chain(advice);
    remarks.for_each(|remark| assessment.reason += &format!("; {remark}"));
    Review { assessment, simulation, standings }
}

fn trial(workload: &Workload, platform: &Platform, grants: Option<Vec<Grant>>) -> Option<Trial> {
    let tasks = &workload.tasks;
    let settings = |duration| Settings {
        margin: platform.margin,
        duration: Some(duration),
        ..Settings::new(platform.cpus.len())
    };
    let is_prompt = |&duration: &Span| {
        sim::check_size(tasks, platform.policy, &settings(duration))
            .is_ok_and(|jobs| jobs <= MOST_JOBS)
    };
    let whole = workload.duration.unwrap_or_else(|| sim::default_duration(tasks));
    let halve = |&duration: &Span| (duration > Span(1)).then(|| duration / 2);
    let duration = std::iter::successors(Some(whole), halve).find(is_prompt)?;
    let outcome = Simulation::new(tasks, &settings(duration))
        .seed(workload.seed)
        .grants(grants)
        .run(platform.policy);
    let late = outcome.tasks.into_iter().filter(|task| task.missed.is_some_and(|count| count > 0));
    Some(Trial {
        duration_ns: duration,
        jobs: outcome.jobs,
        missed: outcome.missed?,
        max_lateness_ns: outcome.max_lateness_ns,
        late_tasks: late.map(|task| task.name).collect(),
    })
}

impl fmt::Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { jobs, missed, max_lateness_ns, .. } = self;
        if *missed == 0 {
            return write!(f, "simulation shows no miss in {jobs} jobs");
        }
        let late = some_of(&self.late_tasks, NAMED);
        write!(
            f,
            "simulation shows {missed} of {jobs} jobs missed ({late}), by up to {max_lateness_ns}"
        )
    }
}
