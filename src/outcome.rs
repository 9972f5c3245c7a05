//! What `run` and `sim` found, and how they print it.

use std::io::Write;

use serde::{Deserialize, Serialize};

use crate::text::{printable, table, write_json};
use crate::time::{Instant, Span};

/// One scheduler's result on one workload.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    pub policy: String,
    pub cpus: usize,
    pub jobs: u64,
    /// `None` when no task's misses can be measured.
    pub missed: Option<u64>,
    pub preemptions: u64,
    /// Times that a job went on running on another CPU than the one that it left.
    pub migrations: u64,
    /// Zero when no job was late.
    pub max_lateness_ns: Span,
    pub tasks: Vec<TaskOutcome>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub job_log: Option<Vec<JobRecord>>,
    /// What a reader must know to interpret the figures.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct TaskOutcome {
    pub name: String,
    pub jobs: u64,
    /// `None` when misses cannot be measured.
    pub missed: Option<u64>,
    pub max_response_ns: Option<Span>,
    pub preemptions: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct JobRecord {
    pub task: String,
    pub release_ns: Instant,
    /// Absolute, on the same clock as the release.
    pub deadline_ns: Instant,
    /// `None` for a job that was unfinished at the end.
    pub finish_ns: Option<Instant>,
}

/// The document that `--json` prints.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Outcomes {
    pub results: Vec<Outcome>,
}

impl Outcomes {
    pub fn write(&self, out: &mut impl Write, json: bool) -> std::io::Result<()> {
        if json {
            return write_json(out, self);
        }
        self.results.iter().try_for_each(|outcome| outcome.write_text(out))
    }
}

fn measured(value: Option<impl ToString>) -> String {
    value.map_or("not measurable".into(), |value| value.to_string())
}

impl Outcome {
    /// Adds up the tasks' counts, and leaves the rest to the caller.
    pub fn of(tasks: Vec<TaskOutcome>) -> Self {
        let total = |count: fn(&TaskOutcome) -> u64| tasks.iter().map(count).sum();
        let is_measured = tasks.is_empty() || tasks.iter().any(|task| task.missed.is_some());
        let missed = is_measured.then(|| total(|task| task.missed.unwrap_or(0)));
        let (jobs, preemptions) = (total(|task| task.jobs), total(|task| task.preemptions));
        Self { jobs, missed, preemptions, tasks, ..Self::default() }
    }

    fn write_text(&self, out: &mut impl Write) -> std::io::Result<()> {
        let Self { policy, cpus, jobs, preemptions, migrations, .. } = self;
        let missed =
            self.missed.map_or("misses not measurable".into(), |count| format!("{count} missed"));
        writeln!(
            out,
            "{policy} on {cpus} CPUs: {jobs} jobs, {missed}, {preemptions} preemptions, {migrations} migrations"
        )?;
        let header = ["task", "jobs", "missed", "worst response", "preemptions"];
        let rows: Vec<_> = self.tasks.iter().map(TaskOutcome::row).collect();
        write!(out, "{}", table(&header, 1, &rows))?;
        if let Some(log) = &self.job_log {
            let rows: Vec<_> = log.iter().map(JobRecord::row).collect();
            write!(out, "\n{}", table(&["job of", "release", "deadline", "finish", ""], 1, &rows))?;
        }
        for note in &self.notes {
            writeln!(out, "note: {}", printable(note))?;
        }
        writeln!(out)
    }
}

impl TaskOutcome {
    fn row(&self) -> Vec<String> {
        let (jobs, preemptions) = (self.jobs.to_string(), self.preemptions.to_string());
        vec![
            self.name.clone(),
            jobs,
            measured(self.missed),
            measured(self.max_response_ns),
            preemptions,
        ]
    }
}

impl JobRecord {
    pub fn missed(&self) -> bool {
        self.finish_ns.is_none_or(|finish| finish > self.deadline_ns)
    }

    fn row(&self) -> Vec<String> {
        let time = |instant: Instant| (instant - Instant::ZERO).to_string();
        let finish = self.finish_ns.map_or("unfinished".into(), time);
        let mark = if self.missed() { "missed" } else { "" };
        vec![self.task.clone(), time(self.release_ns), time(self.deadline_ns), finish, mark.into()]
    }
}
