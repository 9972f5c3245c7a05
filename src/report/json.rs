//! The document that `--json` prints: a [`Report`]'s fields, with each miss's account in its place.

use serde::{Serialize, Serializer};

use super::account::{Account, Activity, Part};
use super::{Analysis, AuditSummary, Miss, Task, Violation};
use crate::tag::Tid;
use crate::time::{Instant, Span};
use crate::trace::Header;

#[derive(Serialize)]
struct Document<'a> {
    #[serde(flatten)]
    header: &'a Header,
    cut_short: bool,
    events: u64,
    dropped_events: u64,
    start_ns: Instant,
    duration_ns: Span,
    jobs: u64,
    missed: u64,
    preemptions: u64,
    overruns: u64,
    audit: &'a AuditSummary,
    violations: &'a [Violation],
    #[serde(serialize_with = "misses")]
    misses: &'a Analysis,
    tasks: &'a [Task],
}

#[derive(Serialize)]
struct MissEntry<'a> {
    task: &'a str,
    tid: Tid,
    release_ns: Option<Instant>,
    deadline_ns: Option<Instant>,
    lateness_ns: Span,
    unfinished: bool,
    cause: &'a str,
    explanation: &'a str,
    parts: Vec<PartEntry<'a>>,
}

#[derive(Serialize)]
struct PartEntry<'a> {
    kind: Activity,
    time_ns: Span,
    #[serde(skip_serializing_if = "Option::is_none")]
    task: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tid: Option<Tid>,
}

impl Serialize for Analysis {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let report = &self.report;
        let document = Document {
            header: &report.header,
            cut_short: report.cut_short,
            events: report.events,
            dropped_events: report.dropped_events,
            start_ns: report.start_ns,
            duration_ns: report.duration_ns,
            jobs: report.jobs,
            missed: report.missed,
            preemptions: report.preemptions,
            overruns: report.overruns,
            audit: &report.audit,
            violations: &report.violations,
            misses: self,
            tasks: &report.tasks,
        };
        document.serialize(serializer)
    }
}

fn misses<S: Serializer>(analysis: &&Analysis, serializer: S) -> Result<S::Ok, S::Error> {
    let Analysis { report, accounts } = *analysis;
    let entry = |(miss, account)| MissEntry::new(miss, account, &report.tasks);
    serializer.collect_seq(report.misses.iter().zip(accounts.iter()).map(entry))
}

impl<'a> MissEntry<'a> {
    fn new(miss: &'a Miss, account: &Account, tasks: &'a [Task]) -> Self {
        let part = |part: &Part| PartEntry {
            kind: part.activity,
            time_ns: part.time,
            task: part.other.and_then(|other| Some(tasks[other.task?].name.as_str())),
            tid: part.other.map(|other| other.tid),
        };
        Self {
            task: &miss.task,
            tid: miss.tid,
            release_ns: miss.release_ns,
            deadline_ns: miss.deadline_ns,
            lateness_ns: miss.lateness_ns,
            unfinished: miss.unfinished,
            cause: account.cause,
            explanation: &miss.explanation,
            parts: account.parts.iter().map(part).collect(),
        }
    }
}
