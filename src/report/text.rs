//! The report for a terminal.

use std::io::{self, Write};

use itertools::Itertools;

use super::{Miss, Report, Task, Violation};
use crate::cpus::CpuSet;
use crate::text::table;
use crate::time::{Instant, Span};
use crate::trace::Source;

impl Report {
    /// Prints the report, with at most `limit` rows in each list of misses or violations.
    pub fn write_text(&self, out: &mut impl Write, limit: usize) -> io::Result<()> {
        writeln!(out, "{}", self.title())?;
        let Self { jobs, missed, overruns, preemptions, .. } = self;
        writeln!(
            out,
            "{jobs} jobs, {missed} missed, {overruns} overruns, {preemptions} preemptions"
        )?;
        self.warnings().iter().try_for_each(|warning| writeln!(out, "warning: {warning}"))?;
        if !self.tasks.is_empty() {
            let header = [
                "task",
                "tid",
                "jobs",
                "missed",
                "overruns",
                "preempted",
                "response p50",
                "p90",
                "p99",
                "max",
                "longest run",
                "WCET",
                "suggested",
            ];
            let rows: Vec<_> = self.tasks.iter().map(task_row).collect();
            write!(out, "\n{}", table(&header, 1, &rows))?;
        }
        if !self.misses.is_empty() {
            let causes = self.misses.iter().map(|miss| <&str>::from(miss.cause));
            writeln!(out, "\nMisses: {}", census(causes))?;
            let header = ["deadline", "task", "late by", "cause", "from release to finish"];
            write_list(out, &header, self.misses.iter().map(|miss| self.miss_row(miss)), limit)?;
        }
        writeln!(out, "\n{}\n{}", self.audit_verdict(), self.audit_allowance())?;
        if !self.violations.is_empty() {
            let rows = self.violations.iter().map(|violation| self.violation_row(violation));
            write_list(out, &["at", "violation", "task", ""], rows, limit)?;
        }
        Ok(())
    }

    pub(super) fn cpus(&self) -> CpuSet {
        self.header.domains.iter().fold(CpuSet::EMPTY, |all, &domain| all | domain)
    }

    pub(super) fn title(&self) -> String {
        let source = match self.header.source {
            Source::KernelEngine => "kernel engine",
            Source::UserEngine => "user engine",
            Source::Simulator => "simulator",
        };
        let (policy, margin, cpus) = (self.header.policy, self.header.margin, self.cpus());
        let (events, duration) = (self.events, self.duration_ns);
        format!(
            "{policy} ({source}, margin {margin}) on CPUs {cpus}: {events} events in {duration}"
        )
    }

    pub(super) fn warnings(&self) -> Vec<String> {
        let cut = "the trace is cut short, so this covers only what was written";
        let dropped = self.dropped_events;
        let lossy = format!("{dropped} events were dropped, so the counts may be too low");
        let estimates = "a thread that is behind does not sleep between jobs, so times with ~ take those jobs to be of equal length";
        let estimates =
            self.tasks.iter().any(|task| task.response_is_estimated).then_some(estimates);
        let notes = [self.cut_short.then_some(cut), self.missed.footnote(), estimates];
        notes
            .map(|note| note.map(String::from))
            .into_iter()
            .chain([(dropped > 0).then_some(lossy)])
            .flatten()
            .collect()
    }

    pub(super) fn audit_verdict(&self) -> String {
        let (policy, decisions) = (self.audit.policy, self.audit.decisions);
        if let Some(reason) = self.audit.cannot_judge {
            return format!(
                "Audit of {decisions} decisions as {policy}: cannot judge them; {reason}"
            );
        }
        let found = match self.violations.len() {
            0 => "no violation".into(),
            _ => census(self.violations.iter().map(|violation| violation.kind)),
        };
        let unjudged = match self.audit.unjudged {
            0 => String::new(),
            count => format!(" ({count} could not be judged)"),
        };
        format!("Audit of {decisions} decisions as {policy}: {found}{unjudged}")
    }

    pub(super) fn audit_allowance(&self) -> String {
        let latency = self.audit.latency;
        let basis = if latency.overridden {
            "as given".into()
        } else if self.header.source == Source::Simulator {
            "since the simulator is exact".into()
        } else {
            format!(
                "from the worst timer ({}), decision ({}) and switch ({}); never above {}",
                latency.timer_ns, latency.decision_ns, latency.switch_ns, latency.ceiling_ns
            )
        };
        format!("Latency allowed: {}, {basis}", latency.allowed_ns)
    }

    /// Seconds since the first event, to the microsecond.
    fn offset(&self, instant: Instant) -> String {
        format!("{:.6}s", (instant - self.start_ns).ratio(Span::secs(1)))
    }

    fn miss_row(&self, miss: &Miss) -> Vec<String> {
        let mark = if miss.unfinished {
            ">"
        } else if miss.estimated {
            "~"
        } else {
            ""
        };
        vec![
            self.offset(miss.deadline_ns.unwrap_or(miss.time - miss.lateness_ns)),
            miss.task.clone(),
            format!("{mark}{}", miss.lateness_ns),
            <&str>::from(miss.cause).into(),
            miss.explanation.clone(),
        ]
    }

    fn violation_row(&self, violation: &Violation) -> Vec<String> {
        let Violation { kind, time_ns, task, detail, .. } = violation.clone();
        vec![self.offset(time_ns), <&str>::from(kind).into(), task, detail]
    }
}

fn task_row(task: &Task) -> Vec<String> {
    let counts: [&dyn ToString; 4] = [&task.jobs, &task.missed, &task.overruns, &task.preemptions];
    let response = task.response.map(|r| [r.p50_ns, r.p90_ns, r.p99_ns, r.max_ns].map(Some));
    let time = |time: Option<Span>| time.map_or("-".into(), |time| time.to_string());
    let at_least = if task.execution_is_lower_bound { ">" } else { "" };
    let [longest, suggested] = [task.max_execution_ns, task.suggested_wcet_ns]
        .map(|figure| format!("{at_least}{}", time(figure)));
    let mut row = vec![task.name.clone(), task.tid.to_string()];
    row.extend(counts.map(|count| count.to_string()));
    let about = if task.response_is_estimated { "~" } else { "" };
    row.extend(response.unwrap_or_default().map(|figure| format!("{about}{}", time(figure))));
    row.extend([longest, time(task.tag.map(|tag| tag.wcet)), suggested]);
    row
}

/// `3 overload, 1 blocked`.
fn census(kinds: impl Iterator<Item = impl Ord + Into<&'static str>>) -> String {
    let counts = kinds.sorted().dedup_with_count();
    counts.map(|(count, kind)| format!("{count} {}", kind.into())).join(", ")
}

fn write_list(
    out: &mut impl Write,
    header: &[&str],
    rows: impl ExactSizeIterator<Item = Vec<String>>,
    limit: usize,
) -> io::Result<()> {
    let more = rows.len().saturating_sub(limit);
    write!(out, "{}", table(header, header.len(), &rows.take(limit).collect::<Vec<_>>()))?;
    if more > 0 {
        writeln!(out, "... and {more} more; --all lists them")?;
    }
    Ok(())
}
