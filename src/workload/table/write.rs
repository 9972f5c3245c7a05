//! Writing tasks as a job table.

use std::io::Write;

use super::header::Column;
use crate::time::{Instant, Span};
use crate::workload::Task;

/// Writes a CSV table that reads back as the same tasks, to the nanosecond.
pub fn write_table(tasks: &[Task], out: impl Write) -> std::io::Result<()> {
    let is_used = |&column: &Column| tasks.iter().any(|task| !cell(task, column).is_empty());
    let columns: Vec<Column> = Column::ALL.into_iter().filter(is_used).collect();
    let mut writer = csv::Writer::from_writer(out);
    writer.write_record(columns.iter().map(Column::to_string))?;
    for task in tasks {
        writer.write_record(columns.iter().map(|&column| cell(task, column)))?;
    }
    writer.flush()
}

fn cell(task: &Task, column: Column) -> String {
    match column {
        Column::Name => guarded(&task.name),
        Column::Release => exact(task.release - Instant::ZERO),
        Column::Wcet => exact(task.wcet),
        Column::Deadline => exact(task.deadline),
        Column::Period => task.period.map(exact).unwrap_or_default(),
        // Without the brackets a spreadsheet takes 1-3 for a date and 0,2 for a fraction.
        Column::Cpus => task.cpus.map(|cpus| format!("[{cpus}]")).unwrap_or_default(),
        Column::Actual => task.actual.map(exact).unwrap_or_default(),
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
fn guarded(name: &str) -> String {
    if name.starts_with(char::is_alphabetic) { name.into() } else { format!("'{name}") }
}

pub fn unguarded(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|name| !name.starts_with(char::is_alphabetic)).unwrap_or(cell)
}
