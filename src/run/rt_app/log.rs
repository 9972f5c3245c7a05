//! rt-app's logs: one for each thread, with a row for each pass through a phase.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use anyhow::{Context, Result};

use crate::time::{Instant, Span};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Row {
    /// Turns of the work loop.
    pub loops: i64,
    /// The wall-clock time of the pass's `run` and `runtime` events, and what they asked for.
    pub took: Span,
    pub work: Span,
    pub start: Instant,
    pub end: Instant,
    /// How long before its timer's expiry the thread reached the timer.
    pub slack: Span,
    /// How long after the expiry it ran again, if it slept.
    pub latency: Span,
}

impl Row {
    fn parse(line: &str) -> Option<Self> {
        let numbers: Option<Vec<i64>> = line.split_whitespace().map(|n| n.parse().ok()).collect();
        let [_, loops, took, _, start, end, _, slack, work, _, latency] =
            *numbers?.first_chunk()?;
        let [took, work, start, end, slack, latency] =
            [took, work, start, end, slack, latency].map(Span::micros);
        let (start, end) = (Instant::ZERO + start, Instant::ZERO + end);
        Some(Self { loops, took, work, start, end, slack, latency })
    }

    /// When the timer that ended the pass was due.
    pub fn expiry(&self) -> Instant {
        self.end - self.latency + self.slack.min(Span::ZERO)
    }
}

/// The rows, read as they are needed. Comments and a last line that was cut short are left out.
pub fn rows(path: &Path) -> Result<impl Iterator<Item = Row> + use<>> {
    let file = File::open(path).with_context(|| format!("rt-app left no {}", path.display()))?;
    Ok(BufReader::new(file).lines().map_while(Result::ok).filter_map(|line| Row::parse(&line)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_gives_its_timers_expiry() {
        let early = Row::parse("0 50 1010 10020 500000 510020 7 8980 1000 10000 20").unwrap();
        let late = Row::parse("0 50 10300 10300 500000 510300 7 -300 1000 10000 0").unwrap();
        assert_eq!([early.expiry(), late.expiry()], [Instant(510_000_000); 2]);
        assert_eq!((early.loops, early.work), (50, Span::millis(1)));
        assert_eq!(["#idx perf run", "0 50 1010"].map(Row::parse), [None; 2]);
    }
}
