//! From a thread's log to its jobs and misses.
//!
//! A row's slack is measured against the timer, so its response time is the timer's period less the
//! slack. A starved thread logs few rows, not bad ones, so a row that is absent is a miss too.

use super::log::Row;
use super::plan::Member;
use crate::outcome::JobRecord;
use crate::time::{Instant, Span};
use crate::workload::rt_app::{Event, Phase, Program};

/// The times that bound a run. Instants are on the logs' clock, and spans count from time zero.
#[derive(Debug, Clone, Copy)]
pub struct Window {
    /// Every thread had finished its start-up by then.
    pub ready: Instant,
    /// The end of the duration, or a little later.
    pub end: Instant,
    pub duration: Span,
    /// The threads were left to run for at least this long.
    pub stop: Span,
}

#[derive(Debug, Default, PartialEq)]
pub struct Verdict {
    pub jobs: u64,
    /// `None` if the thread has no deadline, or its log cannot show misses.
    pub missed: Option<u64>,
    /// How many of the missed jobs have no row.
    pub unlogged: u64,
    /// Jobs that are left out because they were released during start-up.
    pub in_start_up: u64,
    pub max_response: Option<Span>,
    /// What the logged passes asked for, within the duration.
    pub work: Span,
    pub log: Option<Vec<JobRecord>>,
}

pub struct Judge<'a> {
    member: &'a Member,
    window: Window,
    deadline: Option<Span>,
    /// The next job's release, from time zero.
    release: Span,
    verdict: Verdict,
}

impl<'a> Judge<'a> {
    pub fn new(member: &'a Member, window: Window, job_log: bool) -> Self {
        let deadline = member.program.tag().filter(|_| member.is_timed).map(|tag| tag.deadline);
        let (missed, log) = (deadline.map(|_| 0), job_log.then(Vec::new));
        let verdict = Verdict { missed, log, ..Verdict::default() };
        Self { member, window, deadline, release: member.program.delay, verdict }
    }

    /// The log of a thread that was `killed` lacks its last rows, good or bad.
    pub fn judge(mut self, rows: impl Iterator<Item = Row>, killed: bool) -> Verdict {
        let mut periods = passes(&self.member.program).map(Phase::period);
        let mut timers = self.member.program.events().filter_map(Event::timer);
        let is_absolute = timers.any(|timer| timer.absolute);
        let mut shift = Span::ZERO;
        for (row, period) in rows.zip(&mut periods) {
            let is_within = row.start < self.window.end;
            self.verdict.work += if is_within { row.work } else { Span::ZERO };
            if !self.member.is_timed {
                self.verdict.jobs += u64::from(is_within);
            } else if is_absolute || row.slack >= Span::ZERO {
                self.logged(row, period);
                self.release += period;
            } else {
                // A relative timer starts again from a late finish, and so drops whole periods.
                shift += if self.logged(row, period) { -row.slack } else { Span::ZERO };
                for dropped in 1..=shift.0 / period.0 {
                    self.unlogged(self.release + period * dropped);
                }
                shift.0 %= period.0;
                self.release += period - row.slack;
            }
        }
        self.absent_rows(periods.take(if killed { 1 } else { usize::MAX }));
        self.verdict
    }

    /// Counts the job of a row, and tells whether it missed.
    fn logged(&mut self, row: Row, period: Span) -> bool {
        if row.expiry() - period < self.window.ready {
            self.verdict.in_start_up += 1;
            return false;
        }
        self.count(self.release, Some(period - row.slack))
    }

    /// A row is written when the next job starts. If that was due before the stop, a job missed.
    fn absent_rows(&mut self, periods: impl Iterator<Item = Span>) {
        let Some(deadline) = self.deadline else { return };
        for period in periods {
            if self.release + period + deadline > self.window.stop {
                break;
            }
            self.unlogged(self.release);
            self.release += period;
        }
    }

    fn unlogged(&mut self, release: Span) {
        self.verdict.unlogged += u64::from(self.count(release, None));
    }

    /// Counts a job if it was released within the duration, and tells whether it missed.
    fn count(&mut self, release: Span, response: Option<Span>) -> bool {
        if release >= self.window.duration {
            return false;
        }
        self.verdict.jobs += 1;
        self.verdict.max_response = self.verdict.max_response.max(response);
        let Some(deadline) = self.deadline else { return false };
        let missed = response.is_none_or(|response| response > deadline);
        self.verdict.missed = self.verdict.missed.map(|count| count + u64::from(missed));
        if let Some(log) = &mut self.verdict.log {
            let release_ns = Instant::ZERO + release;
            log.push(JobRecord {
                task: self.member.name.clone(),
                release_ns,
                deadline_ns: release_ns + deadline,
                finish_ns: response.map(|response| release_ns + response),
            });
        }
        missed
    }
}

/// The phase of each pass in turn.
fn passes(program: &Program) -> impl Iterator<Item = &Phase> {
    let times = |loops: Option<i64>| loops.map_or(usize::MAX, |count| count as usize);
    let round =
        program.phases.iter().flat_map(move |one| std::iter::repeat_n(one, times(one.loops)));
    std::iter::repeat_n(round, times(program.loops)).flatten()
}

#[cfg(test)]
mod tests {
    use super::super::plan::tests::{RESERVED, plan_of};
    use super::*;

    const TIMER: &str = "'dl-deadline': 80, 'run': 5, 'timer': {'period': 100}";
    const ABSOLUTE: &str = "'run': 5, 'timer': {'period': 100, 'mode': 'absolute'}";

    /// Judges five periods of 100 µs from rows with these slacks. Start-up ends at `ready` µs.
    fn verdict(keys: &str, slacks: &[i64], ready: i64, killed: bool) -> Verdict {
        let plan = plan_of(&format!("{RESERVED}, {keys}")).unwrap();
        let at = |micros| Instant::ZERO + Span::micros(micros);
        let (duration, stop) = (Span::micros(500), Span::micros(700));
        let window = Window { ready: at(ready), end: at(500), duration, stop };
        let rows = slacks.iter().zip(0..).map(|(&slack, pass)| Row {
            start: at(pass * 100),
            end: at(pass * 100 + 100 - slack.min(0)),
            slack: Span::micros(slack),
            ..Row::default()
        });
        Judge::new(&plan.members[0], window, true).judge(rows, killed)
    }

    fn counts(keys: &str, slacks: &[i64]) -> (u64, Option<u64>, u64) {
        let Verdict { jobs, missed, unlogged, .. } = verdict(keys, slacks, 0, false);
        (jobs, missed, unlogged)
    }

    #[test]
    fn a_miss_is_against_the_deadline_and_not_the_timer() {
        let verdict = verdict(TIMER, &[90, 20, 19, 90, 90, 1], 0, false);
        assert_eq!((verdict.jobs, verdict.missed), (5, Some(1)));
        assert_eq!(verdict.max_response, Some(Span::micros(81)));
        let late = &verdict.log.unwrap()[2];
        assert_eq!((late.release_ns, late.finish_ns), (Instant(200_000), Some(Instant(281_000))));
    }

    #[test]
    fn rows_that_a_starved_thread_never_wrote_are_misses() {
        assert_eq!(counts(TIMER, &[]), (5, Some(5), 5));
        assert_eq!(counts(TIMER, &[90, 90]), (5, Some(3), 3));
        assert_eq!(counts(TIMER, &[90, -200, 90, 90]), (5, Some(3), 2));
        assert_eq!(counts(ABSOLUTE, &[90, -150, -55, 40, 90]), (5, Some(2), 0));
    }

    #[test]
    fn a_thread_that_has_made_its_last_pass_owes_no_row() {
        assert_eq!(counts(&format!("'loop': 2, {TIMER}"), &[90, 90]), (2, Some(0), 0));
    }

    #[test]
    fn a_loop_that_yields_is_not_measurable() {
        assert_eq!(counts("'run': 5, 'yield': ''", &[0; 7]), (5, None, 0));
    }

    #[test]
    fn neither_start_up_nor_a_lost_end_of_the_log_is_held_against_the_scheduler() {
        let slow_start = verdict(ABSOLUTE, &[-20, 70, 90, 90, 90], 50, false);
        assert_eq!((slow_start.jobs, slow_start.missed, slow_start.in_start_up), (4, Some(0), 1));
        assert_eq!(verdict(TIMER, &[90], 0, true).missed, Some(1));
    }
}
