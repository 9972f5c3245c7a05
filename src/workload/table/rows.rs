//! A table's rows, each with the line on which it begins.

use std::io::Read;

use csv::{ReaderBuilder, StringRecord};

use crate::error::BadInput;
use crate::time::Span;
use crate::workload::remarks::at_line;

/// What parts a row's cells.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Delimiter {
    Mark(u8),
    /// Tabs, or two spaces or more.
    Gaps,
    Spaces,
}

impl Delimiter {
    /// Where two read a table equally well, the earlier counts.
    pub const ALL: [Self; 6] = {
        use Delimiter::*;
        [Mark(b','), Mark(b';'), Mark(b'\t'), Mark(b'|'), Gaps, Spaces]
    };

    /// Where the cell ends with which `rest` begins, between spaces.
    fn cell_end(self, rest: &str) -> usize {
        let is_end = |&(at, c): &(usize, char)| {
            let is_wide =
                || c == '\t' || rest[at + c.len_utf8()..].starts_with(char::is_whitespace);
            c.is_whitespace() && (self == Self::Spaces || is_wide())
        };
        rest.char_indices().find(is_end).map_or(rest.len(), |(at, _)| at)
    }
}

#[derive(Clone, Default)]
pub struct Row {
    pub line: usize,
    record: StringRecord,
}

impl Row {
    pub fn new<'a>(line: usize, cells: impl IntoIterator<Item = &'a str>) -> Self {
        Self { line, record: cells.into_iter().collect() }
    }

    pub fn width(&self) -> usize {
        self.record.len()
    }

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
pub fn rows(text: &str, delimiter: Delimiter) -> impl Iterator<Item = Result<Row, BadInput>> {
    let rows: Box<dyn Iterator<Item = _>> = match delimiter {
        Delimiter::Mark(mark) => Box::new(marked(text, mark)),
        _ => Box::new(
            (1..).zip(text.lines()).map(move |(line, text)| Ok(spaced(line, text, delimiter))),
        ),
    };
    rows.filter(|row| !row.as_ref().is_ok_and(Row::is_filler))
}

/// A unit stays with its number or its title, as in `2 ms` and `WCET (ms)`.
fn spaced(line: usize, text: &str, delimiter: Delimiter) -> Row {
    let (mut record, mut rest) = (StringRecord::new(), text.trim());
    while !rest.is_empty() && (record.is_empty() || !rest.starts_with("# ")) {
        let quoted = rest.strip_prefix('"').and_then(|rest| rest.split_once('"'));
        let (cell, after) = quoted.unwrap_or_else(|| {
            let (cell, after) = rest.split_at(delimiter.cell_end(rest));
            let next = after.trim_start();
            let (word, beyond) = next.split_at(delimiter.cell_end(next));
            let unit = word.trim_matches(['(', ')', '[', ']']);
            let belongs = if unit == word {
                cell.parse::<f64>().is_ok()
            } else {
                !cell.ends_with([')', ']'])
            };
            let joins = belongs && Span::unit(unit).is_some();
            if joins { rest.split_at(rest.len() - beyond.len()) } else { (cell, after) }
        });
        record.push_field(cell);
        rest = after.trim_start();
    }
    Row { line, record }
}

/// Each line that is a tuple, such as `(0, 2, 10),`, becomes a row.
pub fn without_brackets(text: &str) -> String {
    let bare = |line: &str| {
        let tuple = line.trim().trim_end_matches(',');
        let within = |(open, close)| tuple.strip_prefix(open)?.strip_suffix(close);
        let cells = [('(', ')'), ('[', ']'), ('{', '}')].into_iter().find_map(within);
        let is_bracket = ["(", ")", "[", "]", "{", "}"].contains(&tuple);
        format!("{}\n", if is_bracket { "" } else { cells.unwrap_or(line) })
    };
    text.lines().map(bare).collect()
}

fn marked(text: &str, delimiter: u8) -> impl Iterator<Item = Result<Row, BadInput>> {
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
    records.map(row)
}

/// A record's position lies before any empty lines that the reader skipped to reach it.
fn first_line(text: &str, position: &csv::Position) -> usize {
    let rest = text.as_bytes().get(position.byte() as usize..).unwrap_or_default();
    position.line() as usize + rest.iter().take_while(|&&byte| byte == b'\n').count()
}
