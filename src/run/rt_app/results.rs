//! Putting the threads' verdicts and counters together, with what a reader must know of them.

use super::counters::Counters;
use super::judge::Verdict;
use super::plan::Member;
use super::process::STOP_LIMIT;
use crate::outcome::{Outcome, TaskOutcome};
use crate::run::notes::NAMED;
use crate::text::some_of;
use crate::time::Span;
use crate::workload::rt_app::Phase;

/// Work that takes more than this many times what the file says gets a note.
const SLOW: f64 = 1.25;
/// The kernel shows CPU time in ticks, so a short thread's may be out by this much.
const TICK_ERROR: Span = Span::millis(20);

/// All that is known of one thread's run.
pub struct Record<'a> {
    pub member: &'a Member,
    pub verdict: Verdict,
    /// Over the duration. `None` if it ended before they could be read.
    pub counters: Option<Counters>,
    pub killed: bool,
}

/// Nanoseconds for a turn of rt-app's work loop.
#[derive(Debug, Clone, Copy)]
pub struct Speed {
    pub given: i64,
    pub measured: f64,
}

/// The figures cover the deadline threads, or every thread if the file has none.
pub fn outcome(records: Vec<Record>, speed: Speed) -> Outcome {
    let has_deadline = |record: &Record| record.member.program.tag().is_some();
    let any_deadline = records.iter().any(has_deadline);
    let (mut shown, others): (Vec<_>, Vec<_>) =
        records.into_iter().partition(|record| has_deadline(record) || !any_deadline);
    let lateness = |record: &Record| {
        Some(record.verdict.max_response? - record.member.program.tag()?.deadline)
    };
    let logs = shown.iter_mut().filter_map(|record| record.verdict.log.take());
    let mut job_log = logs.reduce(|mut all, log| {
        all.extend(log);
        all
    });
    job_log.iter_mut().for_each(|log| log.sort_by_key(|job| job.release_ns));
    let totals = Outcome::of(shown.iter().map(Record::task).collect());
    let mut notes = Vec::from_iter(slowness(&shown, speed, totals.missed > Some(0)));
    notes.extend(caveats(&shown));
    notes.extend(names(&others, |_| true).map(|names| {
        let passes: u64 = others.iter().map(|record| record.verdict.jobs).sum();
        format!("not counted above, as they have no deadline: {names}, with {passes} passes in all")
    }));
    Outcome {
        migrations: shown.iter().filter_map(|record| record.counters?.migrations).sum(),
        max_lateness_ns: shown.iter().filter_map(lateness).fold(Span::ZERO, Span::max),
        job_log,
        notes,
        ..totals
    }
}

impl Record<'_> {
    fn task(&self) -> TaskOutcome {
        TaskOutcome {
            name: self.member.name.clone(),
            jobs: self.verdict.jobs,
            missed: self.verdict.missed,
            max_response_ns: self.verdict.max_response,
            preemptions: self.counters.map_or(0, |counters| counters.preemptions),
        }
    }

    /// The least that it can have used of CPU time, as a multiple of what its passes asked for.
    fn slowdown(&self) -> Option<f64> {
        let program = &self.member.program;
        let is_known = program.uses("run") && !program.uses("mem") && !program.uses("iorun");
        let unlogged = program.phases.iter().map(Phase::work).max()?;
        // Going to sleep and waking take CPU time too.
        let overhead = Span::micros(100) * self.verdict.jobs as i64;
        let used = self.counters?.cpu_time - TICK_ERROR - overhead;
        (is_known && !self.killed && unlogged > Span::ZERO)
            .then(|| used.ratio(self.verdict.work + unlogged))
    }
}

fn names(records: &[Record], is_meant: impl Fn(&Record) -> bool) -> Option<String> {
    let meant = records.iter().filter(|record| is_meant(record));
    let names: Vec<&str> = meant.map(|record| record.member.name.as_str()).collect();
    (!names.is_empty()).then(|| some_of(names, NAMED))
}

fn slowness(records: &[Record], Speed { given, measured }: Speed, missed: bool) -> Option<String> {
    let blame = if missed { ", which is the likely cause of the misses" } else { "" };
    let factor = measured / given as f64;
    if factor > SLOW && records.iter().any(|record| record.member.program.uses("run")) {
        return Some(format!(
            "`run` takes up to {factor:.1} times as long as configured{blame}: the file's calibration is {given} ns a loop and this machine needs {measured:.0}; remove \"calibration\" to have it measured"
        ));
    }
    let factor = records.iter().filter_map(Record::slowdown).fold(0.0, f64::max);
    (factor > SLOW).then(|| format!(
        "`run` took {factor:.1} times as long as configured{blame}: the CPU was slower than at calibration; check its frequency governor with `scx_llzl doctor`"
    ))
}

fn caveats(records: &[Record]) -> Vec<String> {
    let killed =
        format!("killed, as they had not stopped after {STOP_LIMIT}, so their last rows are lost");
    let has_tag = |record: &Record| record.member.program.tag().is_some();
    let caveats = [
        (
            names(records, |r| !has_tag(r)),
            "misses are not measurable without SCHED_DEADLINE's deadline",
        ),
        (
            names(records, |r| has_tag(r) && !r.member.is_timed),
            "misses are not measurable from rt-app's log unless each pass ends in one timer of the thread's own",
        ),
        (
            names(records, |r| r.verdict.unlogged > 0),
            "logged fewer rows than periods passed, and each absent row counts as a missed job",
        ),
        (
            names(records, |r| r.verdict.in_start_up > 0),
            "the first jobs are left out, as they were released before rt-app's start-up was over",
        ),
        (names(records, |r| r.killed), &killed),
        (
            names(records, |r| r.counters.is_none()),
            "preemptions and migrations are unknown and not counted, as the threads had ended",
        ),
        (
            names(records, |r| r.counters.is_some_and(|counters| counters.migrations.is_none())),
            "migrations are unknown and not counted, as this kernel lacks CONFIG_SCHED_DEBUG",
        ),
    ];
    caveats.into_iter().filter_map(|(names, text)| Some(format!("{}: {text}", names?))).collect()
}

#[cfg(test)]
mod tests {
    use super::super::plan::tests::{RESERVED, plan_of};
    use super::*;

    #[test]
    fn a_cpu_that_slowed_after_calibration_is_told_from_preemption() {
        let plan = plan_of(&format!("{RESERVED}, 'run': 10000, 'timer': {{'period': 1}}")).unwrap();
        let notes = |cpu_time| {
            let work = Span::millis(990);
            let verdict = Verdict { jobs: 99, missed: Some(9), work, ..Verdict::default() };
            let counters = Some(Counters { cpu_time, migrations: Some(0), ..Counters::default() });
            let record = Record { member: &plan.members[0], verdict, counters, killed: false };
            outcome(vec![record], Speed { given: 20, measured: 19.5 }).notes.concat()
        };
        assert_eq!(notes(Span::secs(1)), "");
        assert!(
            notes(Span::secs(2)).contains("2.0 times as long as configured, which is the likely")
        );
    }
}
