//! Numbers as each country's spreadsheets write them: `1,234.5`, `1.234,5`, `1 234,5`.
//!
//! `1,500` alone could be either of two numbers a thousandfold apart. The table's other cells
//! settle it, or it is refused.

use super::rows::Delimiter;
use crate::bad_input;
use crate::error::BadInput;
use crate::workload::remarks::excerpt;

/// Besides the point and the comma, these stand between groups of three digits.
const SPACERS: [char; 7] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’', '_'];

/// What a table has shown of its decimal mark.
pub struct Notation {
    delimiter: Delimiter,
    point: bool,
    comma: bool,
}

/// What one number shows of its decimal mark.
enum Mark {
    Absent,
    Certain(char),
    /// This character is the decimal mark or the thousands mark.
    Doubtful(char),
}

impl Notation {
    pub fn new(delimiter: Delimiter) -> Self {
        Self { delimiter, point: false, comma: false }
    }

    pub fn learn(&mut self, cell: &str) {
        if let Mark::Certain(mark) = mark(split(cell).0) {
            self.point |= mark == '.';
            self.comma |= mark == ',';
        }
    }

    /// Whether the point that [`Self::plain`] takes as decimal may not be. Only commas between the
    /// cells show a country whose decimal mark is the point.
    pub fn may_be_grouped(&self, cell: &str) -> bool {
        let is_open = !self.point && !self.comma && self.delimiter != Delimiter::Mark(b',');
        is_open && matches!(mark(split(cell).0), Mark::Doubtful('.'))
    }

    /// The cell with a decimal point and no grouping. What is no number passes through.
    pub fn plain(&self, cell: &str) -> Result<String, BadInput> {
        if cell.len() > 64 {
            bad_input!("'{}' is not a time; write one like 250us, 1.5ms or 2s", excerpt(cell));
        }
        let (number, rest) = split(cell);
        let decimal = match (mark(number), self.point, self.comma) {
            (Mark::Certain(mark), ..) => mark,
            (Mark::Absent, ..) | (_, true, false) => '.',
            (_, false, true) => ',',
            // Semicolons are the sign of a country whose decimal mark is the comma.
            (Mark::Doubtful('.'), _, false) if self.delimiter != Delimiter::Mark(b';') => '.',
            (Mark::Doubtful(mark), ..) => return Err(could_mean(cell, mark)),
        };
        let (whole, fraction) = number.split_once(decimal).unwrap_or((number, ""));
        if number.is_empty() || !is_grouped_well(whole) {
            return Ok(cell.into());
        }
        let whole: String = whole.chars().filter(char::is_ascii_digit).collect();
        let point = if fraction.is_empty() { "" } else { "." };
        Ok(format!("{whole}{point}{fraction}{rest}"))
    }
}

pub fn could_mean(cell: &str, mark: char) -> BadInput {
    BadInput(format!(
        "'{cell}' could mean {} or a thousandth of that; write it without the '{mark}', or with a \
         fourth decimal",
        split(cell).0.replace(mark, "")
    ))
}

pub fn is_one_of(cell: &str, words: &[&str]) -> bool {
    words.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

/// Whether the cell is empty, or holds one of the usual words for that.
pub fn is_blank(cell: &str) -> bool {
    is_one_of(cell, &["", "-", "–", "—", "n/a", "#n/a", "na", "nan", "none", "null"])
}

/// Whether the cell begins as a number does.
pub fn is_numeric(cell: &str) -> bool {
    cell.trim_start_matches(['+', '-', '.', ',']).starts_with(|c: char| c.is_ascii_digit())
}

/// The digits and marks, then the exponent and unit.
fn split(cell: &str) -> (&str, &str) {
    let rest = cell.trim_start_matches(|c: char| c.is_ascii_digit() || is_mark(c));
    let number = cell[..cell.len() - rest.len()].trim_end_matches(SPACERS);
    (number, &cell[number.len()..])
}

fn is_mark(c: char) -> bool {
    c == '.' || c == ',' || SPACERS.contains(&c)
}

fn mark(number: &str) -> Mark {
    let Some(last) = number.rfind(['.', ',']) else { return Mark::Absent };
    let (before, after) = (&number[..last], &number[last + 1..]);
    let (mark, other) = if number[last..].starts_with('.') { ('.', ',') } else { (',', '.') };
    if before.contains(mark) {
        Mark::Certain(other)
    } else if after.len() == 3 && (1..=3).contains(&before.len()) && !before.starts_with('0') {
        Mark::Doubtful(mark)
    } else {
        Mark::Certain(mark)
    }
}

fn is_grouped_well(whole: &str) -> bool {
    let mut groups = whole.split(is_mark);
    let first = groups.next().unwrap_or_default();
    groups.all(|group| group.len() == 3 && (1..=3).contains(&first.len()))
}
