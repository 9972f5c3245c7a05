//! A table's rows, each with the line on which it begins.

use std::io::Read;

use csv::{ReaderBuilder, StringRecord};

use crate::error::BadInput;
use crate::workload::remarks::at_line;

pub struct Row {
    pub line: usize,
    record: StringRecord,
}

impl Row {
    /// A cell without the space around it. A short row has empty cells at its end.
    pub fn cell(&self, index: usize) -> &str {
        trimmed(self.record.get(index).unwrap_or_default())
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> {
        self.record.iter().map(trimmed)
    }

    /// `# text` is a comment, but `#1` is a name.
    pub fn is_comment(&self) -> bool {
        let rest = self.cell(0).strip_prefix('#');
        rest.is_some_and(|rest| !rest.starts_with(|c: char| c.is_ascii_digit()))
    }

    /// Whether the row is empty, or a line drawn across the table.
    fn is_filler(&self) -> bool {
        self.cells().all(|cell| cell.chars().all(|c| matches!(c, '-' | '=' | ':' | '`' | '\0')))
    }
}

fn trimmed(cell: &str) -> &str {
    cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}'))
}

/// The rows that hold something.
pub fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = Result<Row, BadInput>> {
    // The CSV reader lets an open quote swallow the rest of the file. It then swallows this too.
    const END: &str = "\n\0";
    let mut builder = ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true);
    let records = builder.from_reader(text.as_bytes().chain(END.as_bytes())).into_records();
    let row = move |record: csv::Result<StringRecord>| {
        let record = record.map_err(|cause| BadInput(cause.to_string()))?;
        let line = record.position().map_or(1, |position| first_line(text, position));
        if record.as_slice().ends_with(END) {
            return Err(at_line(line, "a quote opens here and never closes; close or remove it"));
        }
        Ok(Row { line, record })
    };
    records.map(row).filter(|row| !row.as_ref().is_ok_and(Row::is_filler))
}

/// A record's position lies before any empty lines that the reader skipped to reach it.
fn first_line(text: &str, position: &csv::Position) -> usize {
    let rest = text.as_bytes().get(position.byte() as usize..).unwrap_or_default();
    position.line() as usize + rest.iter().take_while(|&&byte| byte == b'\n').count()
}
