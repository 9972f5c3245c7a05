//! What a table's columns can hold, and the titles by which they are known.

use std::collections::HashMap;
use std::sync::LazyLock;

use strum::{EnumMessage, VariantArray};

use crate::time::Span;

/// Each column's own title, and then others. Of two in one table, the earlier counts. So a new
/// title goes at the end, where it cannot change how a stored table is read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, derive_more::Display, EnumMessage, VariantArray)]
#[display("{}", self.own_title())]
pub enum Column {
    #[strum(message = "name, task name, job name, task, job, thread, thread name, process \
        name, process, label, task id, job id, id, tid, pid, process id, \
        identifier")]
    Name,
    #[strum(message = "release, release time, arrival, arrival time, offset, phase, first \
        release, activation date, arrival min, release min, rmin, o, oi")]
    Release,
    #[strum(message = "wcet, runtime, worst case execution time, wcet max, max wcet, cost max, \
        cmax, dl runtime, sched runtime, c, ci, execution time, exec time, \
        execution, exec, execution cost, computation time, computation, compute \
        time, cost, burst time, burst, cpu time, budget, capacity, e, ei, \
        duration")]
    Wcet,
    #[strum(message = "deadline, relative deadline, rel deadline, dl deadline, sched deadline, \
        d, di, dl")]
    Deadline,
    #[strum(message = "period, dl period, sched period, time period, cycle time, interval, \
        minimum interarrival time, min interarrival time, minimum interarrival, \
        min interarrival, mit, t, ti, cycle")]
    Period,
    #[strum(message = "cpus, cpu, affinity")]
    Cpus,
    #[strum(message = "actual, actual time")]
    Actual,
    #[strum(message = "jitter, release jitter")]
    Jitter,
    #[strum(message = "bcet, best case execution time, wcet min, min wcet, cost min, cmin")]
    Bcet,
    #[strum(message = "wait")]
    Wait,
    #[strum(message = "waits")]
    Waits,
    #[strum(message = "follows")]
    Follows,
    #[strum(message = "lock")]
    Lock,
    #[strum(message = "hold")]
    Hold,
    #[strum(message = "allowance")]
    Allowance,
    #[strum(message = "guarantee")]
    Guarantee,
    // The rest are other ways to say those, and are never written.
    #[strum(message = "absolute deadline, abs deadline, deadline abs, deadline absolute")]
    AbsoluteDeadline,
    #[strum(message = "latest release, arrival max, release max, rmax")]
    LatestRelease,
    #[strum(message = "rate hz, frequency hz, freq hz, hz")]
    Rate,
    #[strum(message = "unit, time unit, units")]
    Unit,
}

/// A column, and how far down its list a title comes.
pub type Meaning = (Column, usize);

impl Column {
    pub const COUNT: usize = Self::VARIANTS.len();
    pub const TIMES: [Self; 12] = {
        use Column::*;
        [
            Release,
            Wcet,
            Deadline,
            Period,
            Actual,
            Jitter,
            Bcet,
            Wait,
            Hold,
            Allowance,
            AbsoluteDeadline,
            LatestRelease,
        ]
    };

    pub fn all() -> impl Iterator<Item = Self> {
        Self::VARIANTS.iter().copied()
    }

    fn titles(self) -> impl Iterator<Item = &'static str> {
        self.get_message().unwrap_or_default().split(", ")
    }

    pub fn own_title(self) -> &'static str {
        self.titles().next().unwrap_or_default()
    }

    /// The column that can take this one's place, or else itself.
    pub fn stand_in(self) -> Self {
        match self {
            Self::Period => Self::Rate,
            Self::Deadline => Self::AbsoluteDeadline,
            other => other,
        }
    }

    /// Whether the column limits how long a job may take.
    pub fn is_limit(self) -> bool {
        matches!(self, Self::Deadline | Self::Period | Self::AbsoluteDeadline)
    }
}

/// A header cell: `WCET (ms)` has the words `wcet` and the unit of a millisecond.
#[derive(Debug, Clone, Default)]
pub struct Title {
    pub words: String,
    pub unit: Option<Span>,
    pub meaning: Option<Meaning>,
}

impl Title {
    /// `wcet_min` is more likely a minimum than minutes, and `beside_max` so is `WCET (min)`.
    pub fn new(cell: &str, beside_max: bool) -> Self {
        let lower = cell.to_lowercase().replace('%', " percent ");
        let is_word = |word: &&str| !word.is_empty() && *word != "in";
        let mut words: Vec<_> =
            lower.split(|c: char| !c.is_alphanumeric()).filter(is_word).collect();
        let is_minimum = lower.trim_end_matches('.').ends_with("min")
            || beside_max && words.last() == Some(&"min");
        let is_unit = words.len() > 1 && !is_minimum;
        let unit = words.last().filter(|_| is_unit).and_then(|word| Span::unit(word));
        words.truncate(words.len() - usize::from(unit.is_some()));
        let title = Self { words: words.join(" "), unit, meaning: glossed(&words) };
        title.with_joined_unit().unwrap_or(title)
    }

    /// Reads `periodMs`.
    fn with_joined_unit(&self) -> Option<Self> {
        let (stem, unit) = self.words.split_at_checked(self.words.len().checked_sub(2)?)?;
        if self.meaning.is_some() || self.unit.is_some() || stem.len() < 4 {
            return None;
        }
        let meaning = lookup(stem).filter(|(column, _)| Column::TIMES.contains(column))?;
        Some(Self { words: stem.into(), unit: Some(Span::unit(unit)?), meaning: Some(meaning) })
    }
}

/// `Period (T)` and `T (period)` say one thing twice.
fn glossed(words: &[&str]) -> Option<Meaning> {
    let twice = |cut: usize| {
        let (first, second) = (lookup(&words[..cut].concat())?, lookup(&words[cut..].concat())?);
        (first.0 == second.0).then_some((first.0, first.1.min(second.1) + REWORDED))
    };
    lookup(&words.concat()).or_else(|| (1..words.len()).take(8).find_map(twice))
}

/// Puts a title that is not quite a listed one after all those that are.
const REWORDED: usize = 100;

/// Spaces make no difference, and nor does a leading `task` or `job`.
pub fn lookup(words: &str) -> Option<Meaning> {
    static MEANINGS: LazyLock<HashMap<String, Meaning>> = LazyLock::new(|| {
        let meanings = |column: Column| {
            let titles = column.titles().enumerate();
            titles.map(move |(rank, title)| (title.replace(' ', ""), (column, rank)))
        };
        Column::all().flat_map(meanings).collect()
    });
    let key = words.replace(' ', "");
    MEANINGS.get(&key).copied().or_else(|| {
        let rest = key.strip_prefix("task").or(key.strip_prefix("job"))?;
        MEANINGS.get(rest).map(|&(column, rank)| (column, rank + REWORDED))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_listed_title_means_its_own_column() {
        for column in Column::all() {
            for (rank, title) in column.titles().enumerate() {
                assert_eq!(Title::new(title, false).meaning, Some((column, rank)), "{title}");
            }
        }
    }

    #[test]
    fn titles_are_known_however_they_are_dressed() {
        let (ms, minute) = (Span::unit("ms"), Span::unit("min"));
        for (cell, beside_max, column, unit) in [
            ("TaskID", false, Some(Column::Name), None),
            ("Task Period (ms)", false, Some(Column::Period), ms),
            ("Period (T) [ms]", false, Some(Column::Period), ms),
            ("periodMs", false, Some(Column::Period), ms),
            ("C_i", false, Some(Column::Wcet), None),
            ("Abs. deadline", false, Some(Column::AbsoluteDeadline), None),
            ("Arrival min.", false, Some(Column::Release), None),
            ("WCET (min)", false, Some(Column::Wcet), minute),
            ("WCET (min)", true, Some(Column::Bcet), None),
            ("Period (d)", false, None, None),
            ("Jitter (%)", false, None, None),
            ("Task Type", false, None, None),
        ] {
            let title = Title::new(cell, beside_max);
            assert_eq!(
                (title.meaning.map(|(column, _)| column), title.unit),
                (column, unit),
                "{cell}"
            );
        }
    }
}
