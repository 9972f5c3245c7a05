//! The tasks of an XML file as a table, whose columns are their attributes.

use super::rows::Row;
use super::xml::{Element, check_count};
use crate::error::BadInput;
use crate::time::Span;
use crate::workload::remarks::{Remarks, at_line};

/// A table that was made from a file of another form.
#[derive(Default)]
pub struct Sheet {
    pub titles: Row,
    pub rows: Vec<Row>,
    pub unit: Option<Span>,
    pub duration: Option<Span>,
    pub warnings: Remarks,
    pub unmodelled: Remarks,
}

/// One column for each attribute that any task has.
pub fn tabulate(tasks: &[Element]) -> Result<Sheet, BadInput> {
    let mut titles: Vec<&str> = Vec::new();
    for task in tasks {
        for (name, _) in &task.attributes {
            titles.extend((!titles.contains(&name.as_str())).then_some(name.as_str()));
        }
        check_count(titles.len()).map_err(|cause| at_line(task.line, cause))?;
    }
    let row = |task: &Element| Row::new(task.line, titles.iter().map(|title| task.get(title)));
    let rows = tasks.iter().map(row).collect();
    Ok(Sheet { rows, titles: Row::new(tasks[0].line, titles), ..Sheet::default() })
}
