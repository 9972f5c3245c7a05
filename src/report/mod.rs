//! What a trace shows: each task's figures, each miss's cause, an audit, and pictures.
//!
//! The trace is read as a stream. The first pass follows the jobs and measures the latency, and
//! another audits the decisions with that allowance. If any job missed, a third accounts for its time.

mod account;
mod audit;
mod cause;
mod html;
mod job;
mod json;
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

use std::sync::Arc;

use serde::Serialize;

use self::account::{Account, Case, History};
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

/// What `--json` prints, less the parts of each miss.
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

/// A [`Report`], whose fields are fixed, and what it has no room for.
pub(crate) struct Analysis {
    pub report: Report,
    /// One for each miss.
    accounts: Arc<[Account]>,
}

impl Analysis {
    pub fn read(trace: &mut Reader, options: &Options) -> anyhow::Result<Self> {
        let (header, mut damage) = (trace.header().clone(), None);
        let edition = Edition::of(&header, trace.entries().map_while(Result::ok));
        trace.rewind()?;
        let entries = trace.entries().map_while(|it| it.map_err(|error| damage = Some(error)).ok());
        let (mut report, cases) = Report::survey(header, edition, entries, options);
        damage.map_or(Ok(()), Err)?;
        report.cut_short = trace.cut_short();
        trace.rewind()?;
        let mut analysis = report.explain(&cases, edition, trace.entries().map_while(Result::ok));
        trace.rewind()?;
        analysis.report.run_audit(edition, trace.entries().map_while(Result::ok));
        Ok(analysis)
    }

    fn of_entries(header: &Header, entries: &[Entry], options: &Options) -> Self {
        let edition = Edition::of(header, entries.iter().cloned());
        Self::of_each(header, edition, || entries.iter().cloned(), options)
    }

    fn of_each<I: Iterator<Item = Entry>>(
        header: &Header,
        edition: Edition,
        entries: impl Fn() -> I,
        options: &Options,
    ) -> Self {
        let (mut report, cases) = Report::survey(header.clone(), edition, entries(), options);
        report.run_audit(edition, entries());
        report.explain(&cases, edition, entries())
    }
}

impl Report {
    /// Reads all of `trace`.
    pub fn read(trace: &mut Reader, options: &Options) -> anyhow::Result<Self> {
        Analysis::read(trace, options).map(|analysis| analysis.report)
    }

    /// The report on records that are in memory. Without their notes, `llzl-plus`'s choices among
    /// jobs go unjudged.
    pub fn of(header: &Header, records: &[Record], options: &Options) -> Self {
        let is_plus = header.policy == Policy::LlzlPlus;
        let edition = if is_plus { Edition::Stripped } else { Edition::Current };
        let entries = || records.iter().cloned().map(Entry::Record);
        Analysis::of_each(header, edition, entries, options).report
    }

    /// The report on records and notes that are in memory.
    pub fn of_entries(header: &Header, entries: &[Entry], options: &Options) -> Self {
        Analysis::of_entries(header, entries, options).report
    }

    /// The first pass. It also gives a case for each miss.
    fn survey(
        header: Header,
        edition: Edition,
        records: impl Iterator<Item = Entry>,
        options: &Options,
    ) -> (Self, Vec<Option<Case>>) {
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
                    if let Some((id, timeline)) =
                        replay.apply_note(&note, time).zip(timeline.as_mut())
                    {
                        timeline.note_lock(&note, id, time);
                    }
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
        let report = Self {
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
        };
        (report, ledger.cases)
    }

    fn run_audit(&mut self, edition: Edition, records: impl Iterator<Item = Entry>) {
        let book = Rulebook { policy: self.audit.policy, edition };
        let findings = audit::audit(&self.header, records, book, &self.audit.latency);
        (self.audit.decisions, self.audit.unjudged) = (findings.decisions, findings.unjudged);
        self.violations = findings.violations;
    }

    fn explain(
        mut self,
        cases: &[Option<Case>],
        edition: Edition,
        entries: impl Iterator<Item = Entry>,
    ) -> Analysis {
        let book = Rulebook { policy: self.header.policy, edition };
        let history = History::of(cases, &self.header, book, entries);
        let accounts = Arc::from(account::settle(&mut self.misses, cases, &history, &self.tasks));
        self.timeline.iter_mut().for_each(|timeline| timeline.accounts = Arc::clone(&accounts));
        Analysis { report: self, accounts }
    }
}
