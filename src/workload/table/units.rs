//! What a row's numbers count, and when that is in doubt.
//!
//! A number with no unit anywhere is in microseconds. But beside times in another unit, its author
//! may have meant that one. If that reading makes sense too, the row is refused.

use super::column::{Column, lookup};
use super::header::Header;
use super::numbers::{Notation, could_mean, is_blank};
use super::rows::Row;
use crate::bad_input;
use crate::error::BadInput;
use crate::time::Span;
use crate::workload::limits::MAX_TIME;
use crate::workload::remarks::Remarks;

const MICROSECOND: Span = Span::micros(1);
/// A row whose times are all below this was more likely meant in a larger unit.
const SUSPICIOUSLY_SHORT: Span = Span::millis(1);

/// How one table writes its times.
pub struct Units<'a> {
    header: &'a Header,
    pub notation: Notation,
    /// For each column whose title has none: the user's, or that of a line of prose.
    defaults: [Option<Span>; Column::COUNT],
    /// Those that the table uses, microseconds apart.
    others: Vec<Span>,
}

/// A row's times, by [`Column`].
#[derive(Default)]
pub struct Times([Option<Time>; Column::COUNT]);

#[derive(Clone, Copy)]
struct Time {
    span: Span,
    /// Nothing gave its unit.
    assumed: bool,
    /// Its decimal point may be a mark between thousands.
    grouped: bool,
}

impl<'a> Units<'a> {
    pub fn new(header: &'a Header, given: Option<Span>) -> Self {
        let (notation, defaults) = (Notation::new(header.delimiter), [given; Column::COUNT]);
        Self { header, notation, defaults, others: Vec::new() }
    }

    /// Takes the unit from a line such as `all times in ms`, unless the lines disagree. Returns the
    /// lines that it took one from.
    pub fn heed(&mut self, prose: &[Row], warnings: &mut Remarks) -> Vec<usize> {
        let all = Vec::from_iter(prose.iter().flat_map(mentions));
        let mut lines = Vec::new();
        for column in Column::TIMES {
            let about = || all.iter().filter(|said| said.columns.contains(&column));
            let Some(&Mention { line, unit, .. }) = about().find(|said| said.is_statement) else {
                continue;
            };
            let is_open = self.header.has(column) && self.of_column(column).is_none();
            if is_open && about().all(|said| said.unit == unit) {
                self.defaults[column as usize] = Some(unit);
                if !lines.contains(&line) {
                    warnings.add(line, format_args!("going by this line, a bare 1 is {unit}"));
                    lines.push(line);
                }
            }
        }
        lines
    }

    /// Every row must be seen before any is read.
    pub fn learn(&mut self, row: &Row) {
        self.notation.learn(self.header.cell(row, Column::Rate));
        for column in Column::TIMES {
            let cell = self.header.cell(row, column);
            if !is_blank(cell) {
                self.notation.learn(cell);
                let unit = self.of_cell(row, column).filter(|unit| *unit != MICROSECOND);
                self.others.extend(unit.filter(|unit| !self.others.contains(unit)));
            }
        }
    }

    fn of_column(&self, column: Column) -> Option<Span> {
        self.header.unit(column).or(self.defaults[column as usize])
    }

    fn of_cell(&self, row: &Row, column: Column) -> Option<Span> {
        let cell = self.header.cell(row, column);
        let suffix = &cell[cell.trim_end_matches(char::is_alphabetic).len()..];
        let of_row = || Span::unit(self.header.cell(row, Column::Unit));
        Span::unit(suffix).or(self.header.unit(column)).or_else(of_row).or(self.of_column(column))
    }

    pub fn read(&self, row: &Row) -> Result<Times, BadInput> {
        let mut times = Times::default();
        for column in Column::TIMES {
            let in_column = |cause| BadInput(format!("{column}: {cause}"));
            times.0[column as usize] = self.time(row, column).map_err(in_column)?;
        }
        for column in Column::TIMES {
            let Some(time) = times.0[column as usize] else { continue };
            let cell = self.header.cell(row, column);
            if time.grouped && times.may_be(column, 1000.0) {
                bad_input!("{column}: {}", could_mean(cell, '.'));
            }
            let is_rival = |unit: &&Span| times.may_be(column, unit.ratio(MICROSECOND));
            if let Some(unit) = self.others.iter().filter(|_| time.assumed).find(is_rival) {
                bad_input!(
                    "{column}: '{cell}' has no unit, and could be {} or, like other times here, \
                     {}; write its unit, or give --unit",
                    time.span,
                    Span((time.span.0 as f64 * unit.ratio(MICROSECOND)) as i64)
                );
            }
        }
        Ok(times)
    }

    fn time(&self, row: &Row, column: Column) -> Result<Option<Time>, BadInput> {
        let cell = self.header.cell(row, column);
        if is_blank(cell) {
            return Ok(None);
        }
        let stated = self.of_cell(row, column);
        let unit = stated.unwrap_or(MICROSECOND);
        let span = Span::parse(&self.notation.plain(cell)?, Some(unit))?;
        if span > MAX_TIME {
            bad_input!("'{cell}' is beyond the limit of 30 days; lower it");
        }
        // Three decimals are usual in milliseconds, and not in smaller units.
        let grouped = unit <= MICROSECOND && self.notation.may_be_grouped(cell);
        Ok(Some(Time { span, assumed: stated.is_none() && span > Span::ZERO, grouped }))
    }
}

impl Times {
    pub fn get(&self, column: Column) -> Option<Span> {
        self.0[column as usize].map(|time| time.span)
    }

    /// A column for which microseconds were assumed.
    pub fn assumed(&self) -> Option<Column> {
        Column::TIMES.into_iter().find(|&column| self.0[column as usize].is_some_and(|t| t.assumed))
    }

    /// Whether the column's time would suit the row if it were `factor` times what was read.
    fn may_be(&self, column: Column, factor: f64) -> bool {
        let Some(doubted) = self.0[column as usize] else { return false };
        // Times that share its doubt would change with it.
        let is_sure = |time: &Time| if doubted.grouped { !time.grouped } else { !time.assumed };
        let sure = |column: Column| self.0[column as usize].filter(is_sure).map(|time| time.span);
        let rival = Span((doubted.span.0 as f64 * factor) as i64);
        let wcet = sure(Column::Wcet).filter(|_| column.is_limit());
        if factor < 1.0 {
            return wcet.is_some_and(|wcet| rival >= wcet);
        }
        let main = || Column::TIMES.into_iter().filter(|c| c.is_limit() || *c == Column::Wcet);
        match main().filter_map(sure).max() {
            // Twice, since a table may well describe a task that does not fit.
            Some(longest) => rival <= longest * 2 || wcet > Some(doubted.span),
            None => main().all(|column| self.get(column) < Some(SUSPICIOUSLY_SHORT)),
        }
    }
}

/// A unit that a line of prose names, other than after a number.
struct Mention {
    line: usize,
    unit: Span,
    /// It is `in ms`, `(ms)` or `milliseconds`, and not just the letters.
    is_statement: bool,
    /// Those that the line names before it, or else all.
    columns: Vec<Column>,
}

fn mentions(row: &Row) -> Vec<Mention> {
    let line = Vec::from_iter(row.cells()).join(" ").to_lowercase();
    let line = line.replace(" (", " in ").replace(" [", " in ");
    let words = line.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    let (mut mentions, mut columns, mut last) = (Vec::new(), Vec::new(), "");
    for word in words {
        let before = std::mem::replace(&mut last, word);
        let unit = Span::unit(word).filter(|&unit| unit <= Span::secs(1));
        if let Some(unit) = unit.filter(|_| !before.ends_with(|c: char| c.is_ascii_digit())) {
            let leads_up = ["in", "unit", "units", "are", "is", "time", "times", "values"];
            let is_statement = leads_up.contains(&before) || word.ends_with("seconds");
            let named = std::mem::take(&mut columns);
            let columns = if named.is_empty() { Column::TIMES.into() } else { named };
            // `task(s)` and `it's` name no unit.
            if is_statement || word != "s" {
                mentions.push(Mention { line: row.line, unit, is_statement, columns });
            }
        } else if ["all", "times", "values", "unit", "units"].contains(&word) {
            columns.clear();
        } else {
            let column = lookup(word.strip_suffix('s').unwrap_or(word)).map(|meaning| meaning.0);
            columns.extend(column.filter(|c| Column::TIMES.contains(c) && !columns.contains(c)));
        }
    }
    mentions
}
