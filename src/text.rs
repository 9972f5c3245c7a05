//! Text for terminals. Thread and task names come from outside, and must stay text.

use std::fmt::Display;
use std::io::{self, Write};

use itertools::Itertools;
use unicode_width::UnicodeWidthStr;

/// `text` with control and direction-changing characters escaped, so that a terminal shows them.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown
}

/// Lays out `rows` under `header`. The first `text_columns` are set left and the rest right.
pub fn table(header: &[&str], text_columns: usize, rows: &[Vec<String>]) -> String {
    let mut cells: Vec<Vec<String>> = vec![header.iter().map(|&title| title.into()).collect()];
    cells.extend(rows.iter().map(|row| row.iter().map(|cell| printable(cell)).collect()));
    let width = |column: usize| {
        let widths = cells.iter().filter_map(|row| row.get(column));
        widths.map(|cell| cell.width()).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..header.len()).map(width).collect();
    let mut text = String::new();
    for row in &cells {
        let pad = |(column, (cell, &width)): (usize, (&String, &usize))| {
            // `format!` panics at a width above 65,535.
            let space = " ".repeat(width - cell.width());
            if column < text_columns { cell.clone() + &space } else { space + cell }
        };
        text += row.iter().zip(&widths).enumerate().map(pad).join("  ").trim_end();
        text.push('\n');
    }
    text
}

/// `a, b, c and 4 more`: the first `most` of `items`, so that a message stays short.
pub fn some_of(items: impl IntoIterator<Item: Display>, most: usize) -> String {
    let mut items = items.into_iter().fuse();
    let shown = items.by_ref().take(most).join(", ");
    match items.count() {
        0 => shown,
        hidden => format!("{shown} and {hidden} more"),
    }
}

/// Writes `value` as one line of JSON.
pub fn write_json(out: &mut impl Write, value: &impl serde::Serialize) -> io::Result<()> {
    serde_json::to_writer(&mut *out, value)?;
    writeln!(out)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_drive_the_terminal_or_add_a_row() {
        let rows = [vec!["a\x1b[2J\nb".into(), "7".into()]];
        assert_eq!(
            table(&["name", "jobs"], 1, &rows),
            "name           jobs\na\\u{1b}[2J\\nb     7\n"
        );
    }

    #[test]
    fn columns_line_up_by_what_a_terminal_shows() {
        let rows = ["電機制御", "cafe\u{301}"].map(|name| vec![name.into(), "7".into()]);
        assert_eq!(
            table(&["name", "jobs"], 1, &rows),
            "name      jobs\n電機制御     7\ncafe\u{301}         7\n"
        );
    }

    #[test]
    fn a_cell_may_have_any_length() {
        assert_eq!(table(&["a", "b"], 1, &[vec!["n".repeat(70_000), "7".into()]]).len(), 140_008);
    }
}
