//! Writing tasks as a job table.

use std::io::{Error, ErrorKind, Write};

use super::chains::check_leaders;
use super::column::Column;
use super::numbers::is_blank;
use crate::time::{Instant, Span};
use crate::workload::task::Task;

/// Writes a CSV table that reads back as the same tasks, to the nanosecond.
pub fn write_table(tasks: &[Task], out: impl Write) -> std::io::Result<()> {
    check_leaders(tasks).map_err(|cause| Error::new(ErrorKind::InvalidInput, cause))?;
    let cell = |index: usize, column| cell(&tasks[index], tasks, column);
    let is_used = |&column: &Column| (0..tasks.len()).any(|index| cell(index, column).is_some());
    let columns: Vec<Column> = Column::all().filter(is_used).collect();
    let mut writer = csv::Writer::from_writer(out);
    writer.write_record(columns.iter().map(Column::to_string))?;
    for index in 0..tasks.len() {
        writer
            .write_record(columns.iter().map(|&column| cell(index, column).unwrap_or_default()))?;
    }
    writer.flush()
}

fn cell(task: &Task, all: &[Task], column: Column) -> Option<String> {
    let habits = &task.habits;
    let unless_zero = |span| (span > Span::ZERO).then(|| exact(span));
    match column {
        Column::Name => Some(guarded(&task.name)),
        Column::Release => Some(exact(task.release - Instant::ZERO)),
        Column::Wcet => Some(exact(task.wcet)),
        Column::Deadline => Some(exact(task.deadline)),
        Column::Period => task.period.map(exact),
        // Without the brackets a spreadsheet takes 1-3 for a date and 0,2 for a fraction.
        Column::Cpus => task.cpus.map(|cpus| format!("[{cpus}]")),
        Column::Actual => task.actual.map(exact),
        Column::Jitter => unless_zero(habits.jitter),
        Column::Bcet => habits.bcet.map(exact),
        Column::Wait => unless_zero(habits.wait),
        Column::Waits => {
            (habits.wait > Span::ZERO && habits.waits > 1).then(|| habits.waits.to_string())
        }
        Column::Follows => habits.follows.map(|leader| reference(&all[leader].name)),
        Column::Lock => habits.lock.as_deref().map(reference),
        Column::Hold => habits.lock.as_ref().and(habits.hold).map(exact),
        Column::Allowance => habits.allowance.map(exact),
        Column::Guarantee => habits.guarantee.then(|| "yes".into()),
        Column::AbsoluteDeadline | Column::LatestRelease | Column::Rate | Column::Unit => None,
    }
}

/// A whole number of the largest unit that allows one.
fn exact(span: Span) -> String {
    let units = [(Span::secs(1), "s"), (Span::millis(1), "ms"), (Span::micros(1), "us")];
    let fitting = units.into_iter().find(|(unit, _)| span.0 % unit.0 == 0);
    let (unit, name) = fitting.unwrap_or((Span(1), "ns"));
    format!("{}{name}", span.0 / unit.0)
}

/// An apostrophe keeps a spreadsheet from taking a name for a formula or a number.
pub fn guarded(name: &str) -> String {
    if name.starts_with(char::is_alphabetic) { name.into() } else { format!("'{name}") }
}

/// A name, in a column where `none` would mean that there is none.
pub fn reference(name: &str) -> String {
    if is_blank(name) { format!("'{name}") } else { guarded(name) }
}

pub fn unguarded(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|name| !name.starts_with(char::is_alphabetic)).unwrap_or(cell)
}
