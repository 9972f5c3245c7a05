//! Columns that are not read. One of them may hold what a task seems to lack.
//!
//! A task with no period is a single job, and one with no deadline has all of its period. Both are
//! easier than what the author may have meant, so neither may then be guaranteed.

use super::column::Column;
use super::header::Header;
use super::numbers::{is_blank, is_numeric};
use super::rows::Row;
use crate::workload::remarks::{Remarks, excerpt};

/// Words of titles that are not those of times.
const HARMLESS: [&str; 28] = [
    "priority",
    "prio",
    "id",
    "jid",
    "index",
    "no",
    "nr",
    "number",
    "row",
    "name",
    "type",
    "core",
    "cpu",
    "pe",
    "processor",
    "partition",
    "criticality",
    "level",
    "weight",
    "value",
    "note",
    "notes",
    "comment",
    "comments",
    "description",
    "owner",
    "group",
    "unnamed",
];
/// The same, where there is a period. Where there is none, they suggest one.
const SHARES: [&str; 6] = ["utilisation", "utilization", "util", "u", "load", "percent"];
const LIKE_PERIOD: [&str; 7] =
    ["period", "interval", "interarrival", "cycle", "rate", "freq", "every"];
const LIKE_DEADLINE: [&str; 2] = ["deadline", "due"];

/// An ignored column, and what it might give.
pub struct Suspect {
    index: usize,
    column: Column,
    /// The title says so; otherwise it only does not say that it is something else.
    is_likely: bool,
    remark: String,
}

/// Warns of each ignored column, and gives those that must be watched.
pub fn suspects(header: &Header, warnings: &mut Remarks) -> Vec<Suspect> {
    let mut suspects = Vec::new();
    for (index, title) in header.ignored() {
        let shown = excerpt(header.row.cell(index));
        if !title.words.is_empty() {
            let advice = "--columns can say what it holds";
            warnings.add(header.line, format_args!("the column '{shown}' is ignored; {advice}"));
        }
        let has_any = |words: &[&str]| title.words.split(' ').any(|word| words.contains(&word));
        let is_row_number = index == 0 && title.words.is_empty();
        let is_harmless = is_row_number || title.words.ends_with("id") || has_any(&HARMLESS);
        let kinds = [
            (Column::Period, &LIKE_PERIOD[..], is_harmless),
            (Column::Deadline, &LIKE_DEADLINE, is_harmless || has_any(&SHARES)),
        ];
        for (column, like, is_harmless) in kinds {
            let is_likely = like.iter().any(|word| title.words.replace(' ', "").contains(word))
                || title.meaning.is_some_and(|meaning| meaning.0 == column);
            // A second WCET, say, is known to be something else.
            let is_unknown = !is_harmless && title.meaning.is_none();
            if (is_likely || header.lacks(column) && is_unknown) && suspects.len() < Remarks::MOST {
                let remark = format!(
                    "the column '{shown}' is ignored, and may be the {column}; give \
                     --columns '{column}={shown}' or --columns 'ignore={shown}'"
                );
                suspects.push(Suspect { index, column, is_likely, remark });
            }
        }
    }
    suspects
}

impl Suspect {
    /// The remark, if this row's task may have been misread.
    pub fn accuse(&self, header: &Header, row: &Row) -> Option<&str> {
        let gives = |column| !is_blank(header.cell(row, column));
        let is_given = gives(self.column) || gives(self.column.stand_in());
        let cell = row.cell(self.index);
        let is_amount =
            |word: &str| is_numeric(word) && word.contains(|c| ('1'..='9').contains(&c));
        let is_only_candidate = self.is_likely && !header.has(self.column) && !is_given;
        let holds_one = cell.split(' ').any(is_amount) || is_only_candidate && !is_blank(cell);
        (holds_one && (!is_given || header.is_guessed(self.column))).then_some(&self.remark)
    }
}
