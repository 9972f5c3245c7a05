//! Job tables: CSV, as people type it and as spreadsheets save it.

mod cells;
mod chains;
mod header;
mod numbers;
mod rows;
#[cfg(test)]
mod tests;
mod write;

use std::collections::HashSet;

pub use self::chains::check_leaders;
pub use self::write::{write, write_table};

use self::cells::Reader;
use self::header::{Column, Header};
use self::numbers::Notation;
use super::limits::MAX_TASKS;
use super::remarks::{Remarks, at_line, excerpt};
use super::{Scenario, Task};
use crate::error::BadInput;

pub fn parse(text: &str) -> Result<Scenario, BadInput> {
    let mut warnings = Remarks::default();
    let header = Header::find(text, &mut warnings)?;
    let reader = Reader { notation: survey(text, &header)?, header: &header };
    let mut drafts = Vec::new();
    let mut names = HashSet::new();
    let mut all_wcets = 0_i64;
    for row in header.rows_below(text) {
        let row = row?;
        let draft = reader.draft(&row).map_err(|cause| at_line(row.line, cause))?;
        let task = &draft.task;
        if task.wcet.0 == all_wcets && is_named_total(task) {
            warnings.add(row.line, "this row adds up those above it, and is ignored");
            continue;
        }
        if !names.insert(task.name.clone()) {
            let name = excerpt(&task.name);
            warnings.add(row.line, format_args!("an earlier row is also named '{name}'"));
        }
        all_wcets = all_wcets.saturating_add(task.wcet.0);
        drafts.push(draft);
    }
    if drafts.is_empty() {
        return Err(at_line(header.line, "no row follows the header; add one for each task"));
    }
    let mut scenario = chains::link(drafts, &mut warnings)?;
    scenario.workload.warnings = warnings.into_list();
    Ok(scenario)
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
