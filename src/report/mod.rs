//! What a trace shows: each task's figures, each miss's cause, an audit, and pictures.
//!
//! The trace is read twice, as a stream. The first pass follows the jobs and measures the latency,
//! and the second audits the decisions with that allowance.

mod audit;
mod cause;
mod html;
mod job;
mod latency;
mod ledger;
mod perfetto;
mod replay;
#[cfg(test)]
mod script;
mod task;
#[cfg(test)]
mod tests;
mod text;
mod timeline;

use serde::Serialize;

pub use self::audit::{Kind, Violation};
pub use self::cause::Cause;
pub use self::html::write_html;
pub use self::latency::Latency;
use self::ledger::Ledger;
pub use self::ledger::Miss;
pub use self::perfetto::write_perfetto;
use self::replay::{Edition, Replay, Rulebook, Untangler};
pub use self::task::{Percentiles, Task};
pub use self::timeline::{Timeline, Window};
use crate::policy::Policy;
use crate::time::{Instant, Span};
use crate::trace::{Entry, Event, Header, Reader, Record};

#[derive(Debug, Clone, Copy, Default)]
pub struct Options {
    /// Audit by this policy's rules, not by those of the trace's own.
    pub policy: Option<Policy>,
    /// Allow this latency, not the measured one.
    pub latency: Option<Span>,
    /// Keep a [`Timeline`] of this part of the trace.
    pub timeline: Option<Window>,
}

/// The document that `--json` prints.
#[derive(Debug, Serialize)]
pub struct Report {
    #[serde(flatten)]
    pub header: Header,
    /// The file lacks its closing mark.
    pub cut_short: bool,
    pub events: u64,
    pub dropped_events: u64,
    /// The first event's time. All instants are on the trace's own clock.
    pub start_ns: Instant,
    pub duration_ns: Span,
    pub jobs: u64,
    pub missed: u64,
    pub preemptions: u64,
    pub overruns: u64,
    pub audit: AuditSummary,
    pub violations: Vec<Violation>,
    pub misses: Vec<Miss>,
    pub tasks: Vec<Task>,
    #[serde(skip)]
    pub timeline: Option<Timeline>,
}

#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct AuditSummary {
    pub policy: Policy,
    pub decisions: u64,
    /// Decisions too near to dropped events, the trace's end or other changes to be judged.
    pub unjudged: u64,
    pub latency: Latency,
}

impl Report {
    /// Reads all of `trace`.
    pub fn read(trace: &mut Reader, options: &Options) -> anyhow::Result<Self> {
        let (header, mut damage) = (trace.header().clone(), None);
        let edition = Edition::of(&header, trace.entries().map_while(Result::ok));
        trace.rewind()?;
        let entries = trace.entries().map_while(|it| it.map_err(|error| damage = Some(error)).ok());
        let mut report = Self::survey(header, edition, entries, options);
        damage.map_or(Ok(()), Err)?;
        report.cut_short = trace.cut_short();
        trace.rewind()?;
        report.run_audit(edition, trace.entries().map_while(Result::ok));
        Ok(report)
    }

    /// The report on records that are in memory. Without their notes, `llzl-plus`'s choices among
    /// jobs go unjudged.
    pub fn of(header: &Header, records: &[Record], options: &Options) -> Self {
        let is_plus = header.policy == Policy::LlzlPlus;
        let edition = if is_plus { Edition::Stripped } else { Edition::Current };
        Self::of_each(header, edition, || records.iter().cloned().map(Entry::Record), options)
    }

    /// The report on records and notes that are in memory.
    pub fn of_entries(header: &Header, entries: &[Entry], options: &Options) -> Self {
        let edition = Edition::of(header, entries.iter().cloned());
        Self::of_each(header, edition, || entries.iter().cloned(), options)
    }

    fn of_each<I: Iterator<Item = Entry>>(
        header: &Header,
        edition: Edition,
        entries: impl Fn() -> I,
        options: &Options,
    ) -> Self {
        let mut report = Self::survey(header.clone(), edition, entries(), options);
        report.run_audit(edition, entries());
        report
    }

    /// All but the audit.
    fn survey(
        header: Header,
        edition: Edition,
        records: impl Iterator<Item = Entry>,
        options: &Options,
    ) -> Self {
        let mut replay = Replay::new(&header, Rulebook { policy: header.policy, edition });
        let (mut ledger, mut latency) = (Ledger::new(&header), Latency::new(header.source));
        let mut timeline = options.timeline.map(Timeline::new);
        let (mut events, mut preemptions, mut span) = (0, 0, None);
        let records = records.inspect(|entry| {
            let (start, end) = span.unwrap_or((entry.time(), entry.time()));
            span = Some((start, end.max(entry.time())));
            events += 1;
            let preempts =
                matches!(entry, Entry::Record(Record { event: Event::Preempt { .. }, .. }));
            preemptions += u64::from(preempts);
        });
        let mut records = Untangler::new(records, latency.ceiling_ns);
        while let Some(entry) = records.next(&replay) {
            let record = match entry {
                Entry::Record(record) => record,
                Entry::Note(time, note) => {
                    replay.apply_note(&note, time);
                    continue;
                }
            };
            latency.before(&record, &replay);
            let id = replay.apply(&record);
            latency.after(&record, &replay);
            ledger.note(&record, id, &replay);
            timeline.iter_mut().for_each(|timeline| timeline.note(&record, id, &replay));
        }
        drop(records);
        let (start, end) = span.unwrap_or_default();
        latency.settle(options.latency);
        ledger.finish(end, &replay);
        timeline.iter_mut().for_each(|timeline| timeline.finish(end, &ledger.misses));
        let tallies = ledger.tallies.into_iter().zip(replay.threads);
        let tasks: Vec<Task> = tallies.map(|(tally, thread)| tally.into_task(thread)).collect();
        let policy = options.policy.unwrap_or(header.policy);
        Self {
            header,
            cut_short: false,
            events,
            dropped_events: ledger.dropped,
            start_ns: start,
            duration_ns: end - start,
            jobs: tasks.iter().map(|task| task.jobs).sum(),
            missed: ledger.misses.len() as u64,
            preemptions,
            overruns: tasks.iter().map(|task| task.overruns).sum(),
            audit: AuditSummary { policy, latency, ..AuditSummary::default() },
            violations: Vec::new(),
            misses: ledger.misses,
            tasks,
            timeline,
        }
    }

    fn run_audit(&mut self, edition: Edition, records: impl Iterator<Item = Entry>) {
        let book = Rulebook { policy: self.audit.policy, edition };
        let findings = audit::audit(&self.header, records, book, &self.audit.latency);
        (self.audit.decisions, self.audit.unjudged) = (findings.decisions, findings.unjudged);
        self.violations = findings.violations;
    }
}
