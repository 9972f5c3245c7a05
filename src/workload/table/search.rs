//! Finding where a table begins, and what parts its cells.

use std::cmp::Reverse;

use super::column::Column;
use super::header::Header;
use super::hints::{Columns, Hints};
use super::numbers::is_numeric;
use super::rows::{Delimiter, Row, rows};
use crate::bad_input;
use crate::error::BadInput;

/// The header is sought in this many rows, within this many bytes.
const SEARCHED_ROWS: usize = 100;
const SEARCHED_BYTES: usize = 1 << 18;
/// A header is tried on this many of the rows below it.
const SAMPLED_ROWS: usize = 20;

/// The header, and the lines that may say something about the table: those above it, and the
/// first comments below.
pub fn find(text: &str, hints: &Hints) -> Result<(Header, Vec<Row>), BadInput> {
    let start = &text[..text.floor_char_boundary(SEARCHED_BYTES)];
    let first_rows =
        |delimiter| Vec::from_iter(rows(start, delimiter).flatten().take(SEARCHED_ROWS));
    let mut candidates = Vec::new();
    for delimiter in Delimiter::ALL {
        let rows = first_rows(delimiter);
        match hints.columns {
            Some(Columns::InOrder(_)) => candidates.extend(untitled(&rows, delimiter, hints)),
            _ => candidates
                .extend((0..rows.len()).filter_map(|at| titled(&rows[at..], delimiter, hints))),
        }
    }
    let rank = |Candidate { header, fit }: &Candidate| {
        (Reverse((*fit, header.known())), header.row.is_comment(), header.line)
    };
    let Some(Candidate { header, .. }) = candidates.into_iter().min_by_key(rank) else {
        if matches!(hints.columns, Some(Columns::InOrder(_))) {
            bad_input!(
                "line 1: no row has two numbers, so this is not a table of tasks; check the path"
            );
        }
        bad_input!(
            "line 1: this is neither an rt-app file, which begins with '{{', nor a table with a \
             header that is known; begin a table with a line such as name,wcet,deadline,period, or \
             name its columns in order, as in --columns wcet,deadline,period"
        );
    };
    let is_prose = |row: &Row| {
        let is_header = row.line == header.line || row.line == header.row.line;
        !(is_header && header.row.width() > 0) && (row.line <= header.line || row.is_comment())
    };
    let prose = first_rows(header.delimiter).into_iter().filter(is_prose).collect();
    Ok((header, prose))
}

struct Candidate {
    header: Header,
    /// How well the rows below bear it out.
    fit: usize,
}

fn sample(rows: &[Row]) -> Vec<&Row> {
    rows.iter().filter(|row| !row.is_comment()).take(SAMPLED_ROWS).collect()
}

/// The first of `rows` as a header, if it has two known titles.
fn titled(rows: &[Row], delimiter: Delimiter, hints: &Hints) -> Option<Candidate> {
    let (mut row, sample) = (rows[0].clone(), sample(&rows[1..]));
    if !matches!(delimiter, Delimiter::Mark(_)) {
        if row.cells().any(|cell| cell.contains([',', ';', '|'])) {
            return None;
        }
        // This `#` begins a comment, and is not the title of the rows' numbers.
        if row.cell(0) == "#" && sample.first().is_some_and(|next| next.width() < row.width()) {
            row = Row::new(row.line, row.cells().skip(1));
        }
    }
    let mut header = Header::new(row, delimiter, &sample, hints);
    sample.first().inspect(|row| header.take_units_row(row));
    let mut tasks = sample.iter().filter(|row| header.is_above(row)).peekable();
    let fits = tasks.peek().is_some_and(|row| is_numeric(header.cell(row, Column::Wcet)))
        && tasks.all(|row| header.check_width(row).is_ok());
    (header.known() > 1).then_some(Candidate { header, fit: fits.into() })
}

/// The user has named every column. The tasks begin at the first row that has two numbers, and any
/// titles above it give only their units.
fn untitled(rows: &[Row], delimiter: Delimiter, hints: &Hints) -> Option<Candidate> {
    let is_task = |row: &Row| row.cells().filter(|cell| is_numeric(cell)).count() > 1;
    let first = rows.iter().position(|row| !row.is_comment() && is_task(row))?;
    let titles = rows[..first].last().filter(|row| row.width() == rows[first].width());
    let titles = titles.filter(|row| !row.is_comment() && !row.cells().any(is_numeric));
    let row = titles.cloned().unwrap_or(Row::new(rows[first].line - 1, []));
    let header = Header::new(row, delimiter, &[], hints);
    let fit = sample(&rows[first..]).iter().filter(|row| row.width() == header.width()).count();
    Some(Candidate { header, fit })
}
