//! Reading one row's cells into a task and its habits.

use super::chains::Draft;
use super::column::Column;
use super::header::Header;
use super::numbers::{is_blank, is_one_of};
use super::rows::Row;
use super::units::{Times, Units};
use super::write::unguarded;
use crate::bad_input;
use crate::cpus::CpuSet;
use crate::error::BadInput;
use crate::time::{Instant, Span};
use crate::workload::habits::Habits;
use crate::workload::limits::{MAX_ROW_NAME_BYTES, MAX_TIME, MAX_WAITS};
use crate::workload::remarks::excerpt;
use crate::workload::task::Task;

pub struct Cells<'a> {
    pub header: &'a Header,
    pub units: &'a Units<'a>,
    pub row: &'a Row,
    pub times: &'a Times,
}

impl Cells<'_> {
    /// `number` is the name of a task that has none.
    pub fn draft(&self, number: usize) -> Result<Draft, BadInput> {
        let leader = self.reference(Column::Follows)?;
        let name = match unguarded(self.cell(Column::Name)) {
            "" => number.to_string(),
            name => checked_name(name)?,
        };
        let mut task = self.task(name, leader.is_some())?;
        task.habits = self.habits(&task)?;
        Ok(Draft { line: self.row.line, task, leader })
    }

    fn cell(&self, column: Column) -> &str {
        self.header.cell(self.row, column)
    }

    fn task(&self, name: String, follows: bool) -> Result<Task, BadInput> {
        let missing = |what| BadInput(format!("'{}' has no {what}; give one", excerpt(&name)));
        let wcet = self.positive(Column::Wcet)?.ok_or_else(|| missing("wcet"))?;
        let period = self
            .positive(Column::Period)?
            .map_or_else(|| self.period_of_rate(), |p| Ok(Some(p)))?;
        let absolute = self.after_release(Column::AbsoluteDeadline, Span(1));
        let deadline = self.positive(Column::Deadline)?.map_or(absolute, |d| Ok(Some(d)))?;
        let deadline = deadline.or(if follows { Some(Span::ZERO) } else { period });
        Ok(Task {
            wcet,
            deadline: deadline.ok_or_else(|| missing("deadline and no period"))?,
            release: Instant::ZERO + self.times.get(Column::Release).unwrap_or_default(),
            period,
            cpus: cpus(self.cell(Column::Cpus))?,
            actual: self.positive(Column::Actual)?,
            name,
            ..Task::default()
        })
    }

    fn habits(&self, task: &Task) -> Result<Habits, BadInput> {
        let time = |column| self.times.get(column);
        let (lock, hold) = (self.reference(Column::Lock)?, time(Column::Hold));
        if lock.is_none() && hold > Some(Span::ZERO) {
            bad_input!("there is a hold and no lock; name the mutex in a 'lock' column");
        }
        let bcet = time(Column::Bcet);
        if let Some(bcet) = bcet.filter(|&bcet| bcet > task.wcet && Some(bcet) > task.actual) {
            bad_input!("the bcet ({bcet}) is above the wcet ({}); lower it", task.wcet);
        }
        let jitter =
            time(Column::Jitter).or(self.after_release(Column::LatestRelease, Span::ZERO)?);
        let wait = time(Column::Wait).unwrap_or_default();
        Ok(Habits {
            jitter: jitter.unwrap_or_default(),
            bcet,
            wait,
            waits: waits(self.cell(Column::Waits), wait)?,
            follows: None,
            hold: hold.filter(|_| lock.is_some()),
            lock,
            allowance: time(Column::Allowance),
            guarantee: guarantee(self.cell(Column::Guarantee))?,
        })
    }

    /// The name of a task or a mutex. An apostrophe makes a name even of `none`.
    fn reference(&self, column: Column) -> Result<Option<String>, BadInput> {
        let cell = self.cell(column);
        let name = cell.strip_prefix('\'').filter(|name| is_blank(name)).unwrap_or(unguarded(cell));
        (!is_blank(cell)).then(|| checked_name(name)).transpose()
    }

    fn positive(&self, column: Column) -> Result<Option<Span>, BadInput> {
        match (self.times.get(column), column) {
            (Some(Span::ZERO), Column::Period) => {
                bad_input!("the period is zero; leave it empty for a single job")
            }
            (Some(Span::ZERO), _) => bad_input!("{column} is zero; give a time above zero"),
            (time, _) => Ok(time),
        }
    }

    /// How long after the first release a time comes that counts from the start.
    fn after_release(&self, column: Column, least: Span) -> Result<Option<Span>, BadInput> {
        let release = self.times.get(Column::Release).unwrap_or_default();
        match self.times.get(column) {
            Some(time) if time - release < least => {
                bad_input!("the {column} ({time}) is not after the release ({release}); raise it")
            }
            time => Ok(time.map(|time| time - release)),
        }
    }

    fn period_of_rate(&self) -> Result<Option<Span>, BadInput> {
        let cell = self.cell(Column::Rate);
        if is_blank(cell) {
            return Ok(None);
        }
        let plain = self.units.notation.plain(cell)?.to_lowercase();
        let hertz = plain.trim_end_matches("hz").trim_end().parse::<f64>();
        match hertz.map(|hertz| Span((1e9 / hertz).round() as i64)) {
            Ok(period) if (Span(1)..=MAX_TIME).contains(&period) => Ok(Some(period)),
            _ => bad_input!("'{cell}' is not a rate; give the number of jobs in a second"),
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
