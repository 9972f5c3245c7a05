//! Finding a table's header, its delimiter, and what each column holds.

use std::cmp::Reverse;
use std::fmt;

use super::rows::{Row, rows};
use crate::bad_input;
use crate::error::BadInput;
use crate::time::Span;
use crate::workload::remarks::{Remarks, at_line, excerpt};

/// The header is sought in this many rows, within this many bytes.
const SEARCHED_ROWS: usize = 100;
const SEARCHED_BYTES: usize = 1 << 18;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Column {
    Name,
    Release,
    Wcet,
    Deadline,
    Period,
    Cpus,
    Actual,
    Jitter,
    Bcet,
    Wait,
    Waits,
    Follows,
    Lock,
    Hold,
    Allowance,
    Guarantee,
}

impl Column {
    pub const ALL: [Self; 16] = {
        use Column::*;
        [
            Name, Release, Wcet, Deadline, Period, Cpus, Actual, Jitter, Bcet, Wait, Waits,
            Follows, Lock, Hold, Allowance, Guarantee,
        ]
    };
    /// The first five are a task's, and the rest its habits'.
    pub const TIMES: [Self; 10] = {
        use Column::*;
        [Release, Wcet, Deadline, Period, Actual, Jitter, Bcet, Wait, Hold, Allowance]
    };
    const REQUIRED: [Self; 3] = [Self::Name, Self::Wcet, Self::Deadline];

    /// The column's own title, then others that serve when no column has that one.
    fn titles(self) -> &'static [&'static str] {
        match self {
            Self::Name => &["name", "task name", "job name", "task", "job", "thread"],
            Self::Release => &["release", "release time", "arrival", "arrival time", "offset"],
            Self::Wcet => &["wcet", "runtime"],
            Self::Deadline => &["deadline", "relative deadline"],
            Self::Period => &["period"],
            Self::Cpus => &["cpus", "cpu", "affinity"],
            Self::Actual => &["actual", "actual time"],
            Self::Jitter => &["jitter"],
            Self::Bcet => &["bcet"],
            Self::Wait => &["wait"],
            Self::Waits => &["waits"],
            Self::Follows => &["follows"],
            Self::Lock => &["lock"],
            Self::Hold => &["hold"],
            Self::Allowance => &["allowance"],
            Self::Guarantee => &["guarantee"],
        }
    }
}

impl fmt::Display for Column {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.titles()[0])
    }
}

/// A header cell: `WCET (ms)` has the words `wcet` and the unit of a millisecond.
struct Title {
    words: String,
    unit: Option<Span>,
}

impl Title {
    fn new(cell: &str) -> Self {
        let lower = cell.to_lowercase();
        let is_word = |word: &&str| !word.is_empty() && *word != "in";
        let mut words: Vec<_> =
            lower.split(|c: char| !c.is_alphanumeric()).filter(is_word).collect();
        // `wcet_min` is more likely a minimum than minutes.
        let is_unit = words.len() > 1 && !lower.ends_with("min");
        let unit = words.last().filter(|_| is_unit).and_then(|word| Span::unit(word));
        words.truncate(words.len() - usize::from(unit.is_some()));
        Self { words: words.join(" "), unit }
    }
}

pub struct Header {
    pub delimiter: u8,
    pub line: usize,
    row: Row,
    titles: Vec<Title>,
    /// Where each [`Column`] stands.
    places: [Option<usize>; Column::ALL.len()],
}

impl Header {
    /// Takes the row and the delimiter that give the most known columns.
    pub fn find(text: &str, warnings: &mut Remarks) -> Result<Self, BadInput> {
        let start = &text[..text.floor_char_boundary(SEARCHED_BYTES)];
        let candidates = b",;\t|".iter().flat_map(|&delimiter| {
            let rows = rows(start, delimiter).take(SEARCHED_ROWS).flatten();
            rows.map(move |row| Self::new(row, delimiter))
        });
        let rank = |header: &Self| (Reverse(header.known()), header.row.is_comment(), header.line);
        let Some(mut header) = candidates.min_by_key(rank).filter(|header| header.known() > 1)
        else {
            bad_input!(
                "line 1: this is neither an rt-app file, which begins with '{{', nor a table with \
                 a header; begin a table with a line such as name,wcet,deadline,period"
            );
        };
        header.check().map_err(|cause| at_line(header.line, cause))?;
        header.warn_of_ignored(start, warnings);
        header.take_units_row(start);
        Ok(header)
    }

    fn new(row: Row, delimiter: u8) -> Self {
        let titles: Vec<Title> = row.cells().map(Title::new).collect();
        let place = |words: &&str| titles.iter().position(|title| title.words == *words);
        let places = Column::ALL.map(|column| column.titles().iter().find_map(place));
        Self { delimiter, line: row.line, row, titles, places }
    }

    fn known(&self) -> usize {
        self.places.iter().flatten().count()
    }

    /// The index and title of each column that is not read.
    fn others(&self) -> impl Iterator<Item = (usize, &Title)> {
        self.titles.iter().enumerate().filter(|&(index, _)| !self.places.contains(&Some(index)))
    }

    fn check(&self) -> Result<(), BadInput> {
        for (column, place) in Column::ALL.into_iter().zip(self.places) {
            let own = column.titles()[0];
            for (index, Title { words, .. }) in self.others() {
                let cell = || excerpt(self.row.cell(index));
                if place.is_some_and(|place| self.titles[place].words == *words) {
                    bad_input!("two columns give the {column}; remove or rename '{}'", cell());
                }
                if place.is_none() && Column::TIMES[..5].contains(&column) && words.starts_with(own)
                {
                    bad_input!(
                        "the column '{}' has no known unit; title it {own}, {own}_ns, {own}_us, \
                         {own}_ms or {own}_s",
                        cell()
                    );
                }
            }
            if place.is_none() && Column::REQUIRED.contains(&column) {
                bad_input!("there is no '{column}' column; a table needs name, wcet and deadline");
            }
        }
        Ok(())
    }

    fn warn_of_ignored(&self, text: &str, warnings: &mut Remarks) {
        for row in rows(text, self.delimiter).flatten().take_while(|row| row.line < self.line) {
            if !row.is_comment() && !row.cell(0).starts_with("sep=") {
                let start = excerpt(row.cells().find(|cell| !cell.is_empty()).unwrap_or_default());
                warnings.add(row.line, format_args!("'{start}' is above the header, and ignored"));
            }
        }
        for (index, _) in self.others().filter(|(_, title)| !title.words.is_empty()) {
            let title = excerpt(self.row.cell(index));
            let known = Column::ALL.map(|column| column.to_string()).join(", ");
            warnings.add(self.line, format_args!("the column '{title}' is ignored; {known} count"));
        }
    }

    /// Some tables give their units in a row of their own, under the titles.
    fn take_units_row(&mut self, text: &str) {
        let Some(Ok(row)) = self.rows_below(text).next() else { return };
        let unit = |column| Span::unit(self.cell(&row, column).trim_matches(['(', ')', '[', ']']));
        let units = Column::TIMES.map(|column| (self.places[column as usize], unit(column)));
        if unit(Column::Wcet).is_some() && unit(Column::Deadline).is_some() {
            for (place, unit) in units.into_iter().filter_map(|(place, unit)| place.zip(unit)) {
                self.titles[place].unit = Some(unit);
            }
            self.line = row.line;
        }
    }

    /// The rows of tasks. Tables that were joined end to end repeat their header.
    pub fn rows_below(&self, text: &str) -> impl Iterator<Item = Result<Row, BadInput>> {
        let is_skipped = |row: &Row| {
            row.line <= self.line || row.is_comment() || row.cells().eq(self.row.cells())
        };
        rows(text, self.delimiter).filter(move |row| !row.as_ref().is_ok_and(is_skipped))
    }

    /// A cell too many means that one was split, and so that others have shifted.
    pub fn check_width(&self, row: &Row) -> Result<(), BadInput> {
        let width = self.titles.len();
        if row.cells().skip(width).any(|cell| !cell.is_empty()) {
            bad_input!(
                "the row has {} cells and the header {width}; put double quotes round a cell that \
                 holds '{}', such as a CPU list",
                row.cells().count(),
                char::from(self.delimiter)
            );
        }
        Ok(())
    }

    /// Empty if the table has no such column.
    pub fn cell<'a>(&self, row: &'a Row, column: Column) -> &'a str {
        self.places[column as usize].map_or("", |index| row.cell(index))
    }

    /// What a bare number counts in this column.
    pub fn unit(&self, column: Column) -> Span {
        let unit = self.places[column as usize].and_then(|index| self.titles[index].unit);
        unit.unwrap_or(Span::micros(1))
    }
}
