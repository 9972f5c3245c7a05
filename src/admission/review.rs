//! The verdict on a whole workload file, with what simulation shows where no test decides.

use std::fmt;

use serde::Serialize;

use super::{Assessment, Platform, Verdict, assess, some_of};
use crate::sim::{self, Settings};
use crate::time::Span;
use crate::workload::Workload;

/// A trial is shortened until it has no more jobs than this, so that the answer is prompt.
const MOST_JOBS: u64 = 1_000_000;

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Review {
    #[serde(flatten)]
    pub assessment: Assessment,
    /// Only for an unproven workload.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub simulation: Option<Trial>,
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

/// Judges `workload` on `platform`, whose CPUs must be numbered from 0.
pub fn review(workload: &Workload, platform: &Platform) -> Review {
    let mut assessment = assess(&workload.tasks, platform);
    if let (Verdict::Guaranteed, Some(first)) = (assessment.verdict, workload.unmodelled.first()) {
        let reason = format!("the declared times pass, but not all is modelled: {first}");
        assessment = Assessment { verdict: Verdict::Unproven, reason };
    }
    let undecided = assessment.verdict == Verdict::Unproven && !workload.tasks.is_empty();
    let simulation = undecided.then(|| trial(workload, platform)).flatten();
    if let Some(trial) = &simulation {
        assessment.reason += &format!("; {trial}");
    }
    Review { assessment, simulation }
}

fn trial(workload: &Workload, platform: &Platform) -> Option<Trial> {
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
    let outcome = sim::simulate(tasks, platform.policy, &settings(duration));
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
        let late = some_of(self.late_tasks.iter().cloned());
        write!(
            f,
            "simulation shows {missed} of {jobs} jobs missed ({late}), by up to {max_lateness_ns}"
        )
    }
}
