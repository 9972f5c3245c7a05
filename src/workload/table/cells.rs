//! Reading one row's cells into a task and its habits.

use super::chains::Draft;
use super::header::{Column, Header};
use super::numbers::Notation;
use super::rows::Row;
use super::write::unguarded;
use crate::bad_input;
use crate::cpus::CpuSet;
use crate::error::BadInput;
use crate::time::{Instant, Span};
use crate::workload::limits::{MAX_ROW_NAME_BYTES, MAX_TIME, MAX_WAITS};
use crate::workload::remarks::excerpt;
use crate::workload::{Habits, Task};

pub struct Reader<'a> {
    pub header: &'a Header,
    pub notation: Notation,
}

impl Reader<'_> {
    pub fn draft(&self, row: &Row) -> Result<Draft, BadInput> {
        self.header.check_width(row)?;
        let leader = self.reference(row, Column::Follows)?;
        let task = self.task(row, leader.is_some())?;
        Ok(Draft { line: row.line, habits: self.habits(row, &task)?, task, leader })
    }

    fn task(&self, row: &Row, follows: bool) -> Result<Task, BadInput> {
        let name = checked_name(unguarded(self.header.cell(row, Column::Name)))?;
        if name.is_empty() {
            bad_input!("the name is empty; name the task");
        }
        let missing = |what| BadInput(format!("'{}' has no {what}; give one", excerpt(&name)));
        let wcet = self.positive(row, Column::Wcet)?.ok_or_else(|| missing("wcet"))?;
        let period = self.positive(row, Column::Period)?;
        let deadline = self.positive(row, Column::Deadline)?;
        let deadline = deadline.or(if follows { Some(Span::ZERO) } else { period });
        Ok(Task {
            wcet,
            deadline: deadline.ok_or_else(|| missing("deadline and no period"))?,
            release: Instant::ZERO + self.time(row, Column::Release)?.unwrap_or_default(),
            period,
            cpus: cpus(self.header.cell(row, Column::Cpus))?,
            actual: self.positive(row, Column::Actual)?,
            name,
        })
    }

    fn habits(&self, row: &Row, task: &Task) -> Result<Habits, BadInput> {
        let (wait, lock) = (self.time(row, Column::Wait)?, self.reference(row, Column::Lock)?);
        let (wait, hold) = (wait.unwrap_or_default(), self.time(row, Column::Hold)?);
        if lock.is_none() && hold > Some(Span::ZERO) {
            bad_input!("there is a hold and no lock; name the mutex in a 'lock' column");
        }
        let bcet = self.time(row, Column::Bcet)?;
        if let Some(bcet) = bcet.filter(|&bcet| bcet > task.wcet && Some(bcet) > task.actual) {
            bad_input!("the bcet ({bcet}) is above the wcet ({}); lower it", task.wcet);
        }
        Ok(Habits {
            jitter: self.time(row, Column::Jitter)?.unwrap_or_default(),
            bcet,
            wait,
            waits: waits(self.header.cell(row, Column::Waits), wait)?,
            follows: None,
            hold: hold.filter(|_| lock.is_some()),
            lock,
            allowance: self.time(row, Column::Allowance)?,
            guarantee: guarantee(self.header.cell(row, Column::Guarantee))?,
        })
    }

    /// The name of a task or a mutex. An apostrophe makes a name even of `none`.
    fn reference(&self, row: &Row, column: Column) -> Result<Option<String>, BadInput> {
        let cell = self.header.cell(row, column);
        let name = cell.strip_prefix('\'').filter(|name| is_blank(name)).unwrap_or(unguarded(cell));
        (!is_blank(cell)).then(|| checked_name(name)).transpose()
    }

    fn positive(&self, row: &Row, column: Column) -> Result<Option<Span>, BadInput> {
        match (self.time(row, column)?, column) {
            (Some(Span::ZERO), Column::Period) => {
                bad_input!("the period is zero; leave it empty for a single job")
            }
            (Some(Span::ZERO), _) => bad_input!("{column} is zero; give a time above zero"),
            (time, _) => Ok(time),
        }
    }

    fn time(&self, row: &Row, column: Column) -> Result<Option<Span>, BadInput> {
        let cell = self.header.cell(row, column);
        if is_blank(cell) {
            return Ok(None);
        }
        let unit = Some(self.header.unit(column));
        match self.notation.plain(cell).and_then(|plain| Span::parse(&plain, unit)) {
            Ok(time) if time <= MAX_TIME => Ok(Some(time)),
            Ok(_) => bad_input!("{column}: '{cell}' is beyond the limit of 30 days; lower it"),
            Err(cause) => bad_input!("{column}: {cause}"),
        }
    }
}

fn checked_name(name: &str) -> Result<String, BadInput> {
    if name.len() > MAX_ROW_NAME_BYTES {
        let start = excerpt(name);
        bad_input!(
            "the name '{start}' is beyond the limit of {MAX_ROW_NAME_BYTES} bytes; shorten it"
        );
    }
    Ok(name.into())
}

fn is_one_of(cell: &str, words: &[&str]) -> bool {
    words.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

/// Whether the cell is empty, or holds one of the usual words for that.
pub fn is_blank(cell: &str) -> bool {
    is_one_of(cell, &["", "-", "–", "—", "n/a", "#n/a", "na", "nan", "none", "null"])
}

fn waits(cell: &str, wait: Span) -> Result<u32, BadInput> {
    if is_blank(cell) {
        return Ok(1);
    }
    // A column of whole numbers that has gaps comes from a data frame as 2.0.
    let (whole, fraction) = cell.split_once(['.', ',']).unwrap_or((cell, ""));
    let count = whole.parse().ok().filter(|_| ["", "0", "00"].contains(&fraction));
    match (count, wait) {
        (Some(0 | 1), Span::ZERO) => Ok(1),
        (Some(_), Span::ZERO) => bad_input!("there are waits and no wait; give their time in all"),
        (Some(count @ 1..=MAX_WAITS), _) => Ok(count),
        _ => bad_input!("waits: '{}' is not a whole number from 1 to {MAX_WAITS}", excerpt(cell)),
    }
}

fn guarantee(cell: &str) -> Result<bool, BadInput> {
    let yes = is_one_of(cell, &["yes", "y", "true", "1", "x"]);
    if !yes && !is_blank(cell) && !is_one_of(cell, &["no", "n", "false", "0"]) {
        bad_input!("guarantee: '{}' is neither yes nor no; write one of those", excerpt(cell));
    }
    Ok(yes)
}

/// Reads `0-3,8`, and the same with brackets, or with spaces or semicolons for the commas.
fn cpus(cell: &str) -> Result<Option<CpuSet>, BadInput> {
    if is_blank(cell) || is_one_of(cell, &["all", "any", "*"]) {
        return Ok(None);
    }
    let list = cell.trim_matches(['[', ']', '{', '}', '(', ')', '\'']).replace('–', "-");
    let list = list.split('-').map(str::trim).collect::<Vec<_>>().join("-");
    match list.replace([' ', ';'], ",").parse::<CpuSet>() {
        Ok(set) if !set.is_empty() => Ok(Some(set)),
        Ok(_) => bad_input!("cpus: '{}' names no CPU; leave it empty for any", excerpt(cell)),
        Err(cause) => bad_input!("cpus: {cause}"),
    }
}
