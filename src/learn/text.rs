//! A lesson, for a terminal.

use std::fmt;

use super::advice::Lesson;
use super::beat::MIN_JOBS;
use super::lesson::{Finding, Kind, Learned};
use super::rhythm::Rhythm;
use super::rules::count;
use crate::text::{printable, some_of, table};
use crate::time::Span;

/// How many threads a list names.
const NAMED: usize = 6;

impl fmt::Display for Lesson {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "watched {} for {}", count(self.threads.len(), "thread"), short(self.watched))?;
        let seen: Vec<_> = self.threads.iter().filter_map(row).collect();
        if !seen.is_empty() {
            let header = [
                "thread", "class", "woken by", "jobs", "period", "jitter", "work", "99%", "worst",
                "waits", "waiting",
            ];
            write!(f, "\n{}", table(&header, 3, &seen))?;
        }
        for (kind, what) in [
            (Kind::Irregular, "no rhythm"),
            (Kind::Busy, "busy, and hardly slept"),
            (Kind::TooFew, "too few wake-ups to tell"),
        ] {
            self.list(f, what, |thread| thread.kind == kind)?;
        }
        let Some(admission) = &self.admission else {
            return writeln!(
                f,
                "\nseen too little: no thread kept a rhythm for {MIN_JOBS} jobs; watch for longer, while the program does its real work"
            );
        };
        let rules = self.rules.iter().map(|rule| {
            let times =
                [rule.tag.wcet, rule.tag.deadline, rule.tag.period].map(|it| it.to_string());
            let program = rule.executable.as_deref().and_then(|path| path.rsplit('/').next());
            let who = [Some(&*rule.name), program, rule.user.as_deref(), rule.priority.as_deref()];
            [
                &who.map(|cell| cell.unwrap_or("-").to_owned())[..],
                &[rule.tids.len().to_string()],
                &times,
            ]
            .concat()
        });
        let header =
            ["rule", "program", "user", "priority", "threads", "WCET", "deadline", "period"];
        write!(f, "\n{}", table(&header, 4, &Vec::from_iter(rules)))?;
        writeln!(f, "each WCET is {}", self.headroom)?;
        self.list(f, "to be adopted from SCHED_FIFO or SCHED_RR, with no allowance", |thread| {
            thread.learned.is_some() && thread.priority() > 0
        })?;
        let cpus = count(self.cpus.len(), "CPU");
        writeln!(
            f,
            "\nadmission on {cpus}: {}: {}",
            admission.verdict,
            printable(&admission.reason)
        )
    }
}

impl Lesson {
    /// Names the busiest of the threads for which `holds` is true, if there are any.
    fn list(
        &self,
        f: &mut fmt::Formatter<'_>,
        what: &str,
        holds: impl Fn(&Finding) -> bool,
    ) -> fmt::Result {
        let mut threads: Vec<_> = self.threads.iter().filter(|thread| holds(thread)).collect();
        threads.sort_by_key(|thread| -thread.cpu_time);
        if threads.is_empty() {
            return Ok(());
        }
        writeln!(f, "{what}: {}", printable(&some_of(threads, NAMED)))
    }
}

fn row(thread: &Finding) -> Option<Vec<String>> {
    let Learned { rhythm, woken_by, .. } = thread.learned.as_ref()?;
    let Rhythm { jobs, pace, work, waits, wait, .. } = rhythm;
    Some(vec![
        thread.to_string(),
        thread.facts.as_ref().map_or("?".into(), |facts| facts.class_name()),
        woken_by.to_string(),
        jobs.to_string(),
        format!("{}{}", if pace.drifts { "~" } else { "" }, pace.period),
        short(pace.jitter),
        short(work.p50),
        short(work.p99),
        short(work.max),
        waits.to_string(),
        if *waits == 0 { "-".into() } else { short(wait.max) },
    ])
}

/// To three digits.
fn short(span: Span) -> String {
    let unit = 10_i64.pow(span.0.max(1).ilog10().saturating_sub(2));
    Span((span.0 + unit / 2) / unit * unit).to_string()
}
