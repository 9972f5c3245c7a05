//! Job tables: CSV, as people type it and as spreadsheets save it.

mod header;
mod numbers;
mod rows;
#[cfg(test)]
mod tests;
mod write;

use std::collections::HashSet;

pub use write::write_table;

use self::header::{Column, Header};
use self::numbers::Notation;
use self::rows::Row;
use super::limits::{MAX_TASKS, MAX_TIME};
use super::remarks::{Remarks, at_line, excerpt};
use super::{Task, Workload};
use crate::bad_input;
use crate::cpus::CpuSet;
use crate::error::BadInput;
use crate::time::{Instant, Span};

pub fn parse(text: &str) -> Result<Workload, BadInput> {
    let mut warnings = Remarks::default();
    let header = Header::find(text, &mut warnings)?;
    let reader = Reader { notation: survey(text, &header)?, header: &header };
    let mut tasks = Vec::new();
    let mut names = HashSet::new();
    let mut all_wcets = 0_i64;
    for row in header.rows_below(text) {
        let row = row?;
        let task = reader.task(&row).map_err(|cause| at_line(row.line, cause))?;
        if task.wcet.0 == all_wcets && is_named_total(&task) {
            warnings.add(row.line, "this row adds up those above it, and is ignored");
            continue;
        }
        if !names.insert(task.name.clone()) {
            let name = excerpt(&task.name);
            warnings.add(row.line, format_args!("an earlier row is also named '{name}'"));
        }
        all_wcets = all_wcets.saturating_add(task.wcet.0);
        tasks.push(task);
    }
    if tasks.is_empty() {
        return Err(at_line(header.line, "no row follows the header; add one for each task"));
    }
    Ok(Workload { tasks, warnings: warnings.into_list(), ..Workload::default() })
}

fn is_named_total(task: &Task) -> bool {
    let name = task.name.trim_end_matches(':');
    ["total", "totals", "grand total", "sum"].iter().any(|word| name.eq_ignore_ascii_case(word))
}

/// Holds the table to its limit before any task is built, and learns how it writes numbers.
fn survey(text: &str, header: &Header) -> Result<Notation, BadInput> {
    let mut notation = Notation::new(header.delimiter);
    for (count, row) in header.rows_below(text).enumerate() {
        let row = row?;
        if count == MAX_TASKS {
            let cause = format!("the table has more than the limit of {MAX_TASKS} rows; split it");
            return Err(at_line(row.line, cause));
        }
        Column::TIMES.iter().for_each(|&column| notation.learn(header.cell(&row, column)));
    }
    Ok(notation)
}

struct Reader<'a> {
    header: &'a Header,
    notation: Notation,
}

impl Reader<'_> {
    fn task(&self, row: &Row) -> Result<Task, BadInput> {
        self.header.check_width(row)?;
        let name = write::unguarded(self.header.cell(row, Column::Name));
        if name.is_empty() {
            bad_input!("the name is empty; name the task");
        }
        let required = |column| {
            let missing = || BadInput(format!("'{}' has no {column}; give one", excerpt(name)));
            self.positive(row, column)?.ok_or_else(missing)
        };
        Ok(Task {
            name: name.into(),
            wcet: required(Column::Wcet)?,
            deadline: required(Column::Deadline)?,
            release: Instant::ZERO + self.time(row, Column::Release)?.unwrap_or_default(),
            period: self.positive(row, Column::Period)?,
            cpus: cpus(self.header.cell(row, Column::Cpus))?,
            actual: self.positive(row, Column::Actual)?,
        })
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

/// Whether the cell is empty, or holds one of the usual words for that.
fn is_blank(cell: &str) -> bool {
    let blanks = ["", "-", "–", "—", "n/a", "#n/a", "na", "nan", "none", "null"];
    blanks.iter().any(|blank| cell.eq_ignore_ascii_case(blank))
}

/// Reads `0-3,8`, and the same with brackets, or with spaces or semicolons for the commas.
fn cpus(cell: &str) -> Result<Option<CpuSet>, BadInput> {
    if is_blank(cell) || ["all", "any", "*"].iter().any(|word| cell.eq_ignore_ascii_case(word)) {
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
