//! What a trace shows: each task's figures, each miss's cause, an audit, and pictures.
//!
//! The trace is read as a stream. The first pass follows the jobs and measures the latency, and
//! another audits the decisions with that allowance. If any job missed, a third accounts for its time.

mod account;
mod audit;
mod backlog;
mod html;
mod job;
mod latency;
mod ledger;
mod perfetto;
mod replay;
#[cfg(test)]
pub(crate) mod script;
mod task;
#[cfg(test)]
mod tests;
mod text;
mod timeline;

use serde::Serialize;

use self::account::History;
pub use self::account::{Cause, Miss};
pub use self::audit::{AuditSummary, Kind, Violation};
pub(crate) use self::html::write_html;
use self::latency::Latency;
use self::ledger::Ledger;
pub(crate) use self::perfetto::write_perfetto;
use self::replay::{Replay, Untangler};
pub use self::task::Task;
use self::timeline::Timeline;
pub use self::timeline::Window;
use crate::misses::Misses;
use crate::policy::Policy;
use crate::time::{Instant, Span};
use crate::trace::{Event, Header, Reader, Record};

#[derive(Debug, Clone, Copy, Default)]
pub struct Options {
    /// Audit by this policy's rules, not by those of the trace's own.
    pub policy: Option<Policy>,
    /// Allow this latency, not the measured one.
    pub latency: Option<Span>,
    /// Keep a timeline of this part of the trace.
    pub timeline: Option<Window>,
}

/// What `--json` prints.
#[derive(Debug, Serialize)]
pub struct Report {
    #[serde(flatten)]
    pub(crate) header: Header,
    /// The file lacks its closing mark.
    pub cut_short: bool,
    pub(crate) events: u64,
    pub dropped_events: u64,
    /// The first event's time. All instants are on the trace's own clock.
    pub(crate) start_ns: Instant,
    pub(crate) duration_ns: Span,
    pub jobs: u64,
    #[serde(flatten)]
    pub missed: Misses,
    pub preemptions: u64,
    pub(crate) overruns: u64,
    pub audit: AuditSummary,
    pub violations: Vec<Violation>,
    pub misses: Vec<Miss>,
    pub tasks: Vec<Task>,
    #[serde(skip)]
    pub(crate) timeline: Option<Timeline>,
}

/// The first version of the format whose `llzl-plus` has today's rules.
const SAME_RULES_SINCE: u32 = 3;
const EARLIER_POLICY: &str =
    "the trace is of an earlier llzl-plus, whose rules this version does not have";

impl Report {
    /// Reads all of `trace`.
    pub fn read(trace: &mut Reader, options: &Options) -> anyhow::Result<Self> {
        let (header, mut damage) = (trace.header().clone(), None);
        trace.rewind()?;
        let records = trace.map_while(|it| it.map_err(|error| damage = Some(error)).ok());
        let mut report = Self::survey(header, records, options);
        damage.map_or(Ok(()), Err)?;
        report.cut_short = trace.cut_short();
        if [report.audit.policy, report.header.policy] == [Policy::LlzlPlus; 2]
            && trace.version() < SAME_RULES_SINCE
        {
            report.audit.unjudged = report.audit.decisions;
            report.audit.cannot_judge = Some(EARLIER_POLICY);
        }
        trace.rewind()?;
        report.explain(trace.map_while(Result::ok));
        trace.rewind()?;
        report.run_audit(trace.map_while(Result::ok));
        Ok(report)
    }

    /// The first pass.
    fn survey(header: Header, records: impl Iterator<Item = Record>, options: &Options) -> Self {
        let mut replay = Replay::new(&header, header.policy);
        let (mut ledger, mut latency) = (Ledger::new(&header), Latency::new(header.source));
        let mut timeline = options.timeline.map(Timeline::new);
        let (mut events, mut preemptions, mut span) = (0, 0, None);
        let mut decisions = 0;
        let records = records.inspect(|record| {
            let (start, end) = span.unwrap_or((record.time, record.time));
            span = Some((start, end.max(record.time)));
            events += 1;
            match record.event {
                Event::Preempt { .. } => {
                    (decisions, preemptions) = (decisions + 1, preemptions + 1)
                }
                Event::Assign { .. } | Event::Lost { .. } => decisions += 1,
                _ => {}
            }
        });
        let mut records = Untangler::new(records, latency.ceiling_ns);
        while let Some(record) = records.next(&replay) {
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
        let audit = AuditSummary { policy, latency, decisions, ..AuditSummary::default() };
        Self {
            header,
            cut_short: false,
            events,
            dropped_events: ledger.dropped,
            start_ns: start,
            duration_ns: end - start,
            jobs: tasks.iter().map(|task| task.jobs).sum(),
            missed: tasks.iter().map(|task| task.missed).sum(),
            preemptions,
            overruns: tasks.iter().map(|task| task.overruns).sum(),
            audit,
            violations: Vec::new(),
            misses: ledger.misses,
            tasks,
            timeline,
        }
    }

    fn run_audit(&mut self, records: impl Iterator<Item = Record>) {
        if self.audit.cannot_judge.is_none() {
            self.violations = audit::audit(&self.header, records, &mut self.audit);
        }
    }

    fn explain(&mut self, records: impl Iterator<Item = Record>) {
        let history = History::of(&self.misses, &self.header, records);
        account::settle(&mut self.misses, &history, &self.tasks);
    }
}
