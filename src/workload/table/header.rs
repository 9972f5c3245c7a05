//! What each of a table's columns holds.

use super::column::{Column, Title};
use super::hints::{Columns, Hints, Role};
use super::numbers::{is_blank, is_numeric};
use super::rows::{Delimiter, Row, rows};
use crate::bad_input;
use crate::error::BadInput;
use crate::time::Span;
use crate::workload::remarks::excerpt;

pub struct Header {
    pub delimiter: Delimiter,
    /// The tasks begin below this line.
    pub line: usize,
    /// The titles as they are written. It is empty if the table has none.
    pub row: Row,
    titles: Vec<Title>,
    /// Where each [`Column`] stands.
    places: [Option<usize>; Column::COUNT],
    /// The columns that the user has spoken for, to be read or not.
    named: Vec<usize>,
    /// A title that the user gave, and the row lacks.
    absent: Option<String>,
}

impl Header {
    /// `sample` is some of the rows below.
    pub fn new(row: Row, delimiter: Delimiter, sample: &[&Row], hints: &Hints) -> Self {
        let beside_max = row.cells().any(|cell| cell.to_lowercase().contains("max"));
        let titles = row.cells().map(|cell| Title::new(cell, beside_max)).collect();
        let (line, places, named) = (row.line, Default::default(), Vec::new());
        let mut header = Self { delimiter, line, row, titles, places, named, absent: None };
        match &hints.columns {
            Some(Columns::InOrder(roles)) => {
                header.titles.resize(roles.len(), Title::default());
                roles.iter().enumerate().for_each(|(index, &role)| header.assign(index, role));
            }
            Some(Columns::ByTitle(pairs)) => {
                pairs.iter().for_each(|(role, title)| header.assign_titled(title, *role));
            }
            None => {}
        }
        for column in Column::all() {
            header.places[column as usize] =
                header.place(column).or_else(|| header.best_for(column, sample));
        }
        header
    }

    fn assign(&mut self, index: usize, role: Role) {
        self.named.push(index);
        if let Some((column, unit)) = role {
            self.places[column as usize] = Some(index);
            self.titles[index].unit = unit.or(self.titles[index].unit);
        }
    }

    fn assign_titled(&mut self, wanted: &str, role: Role) {
        let words = Title::new(wanted, false).words;
        let alike = || self.titles.iter().position(|title| title.words == words);
        let exact = self.row.cells().position(|cell| cell == wanted);
        match exact.or_else(alike) {
            Some(index) => self.assign(index, role),
            None => self.absent = Some(wanted.into()),
        }
    }

    /// A title such as `phase` or `T` may stand over words, and then means something else.
    fn best_for(&self, column: Column, sample: &[&Row]) -> Option<usize> {
        let holds_words = |index| {
            let mut cells = sample.iter().map(|row| row.cell(index));
            cells.clone().any(|cell| !is_blank(cell)) && !cells.any(is_numeric)
        };
        let may_be_other = Column::TIMES.contains(&column) && column != Column::Wcet;
        let candidate = |(index, title): (usize, &Title)| {
            let (_, rank) = title.meaning.filter(|meaning| meaning.0 == column)?;
            let is_other = may_be_other && rank > 0 && holds_words(index);
            (!is_other && !self.named.contains(&index)).then_some((rank, index))
        };
        self.titles.iter().enumerate().filter_map(candidate).min().map(|(_, index)| index)
    }

    pub fn place(&self, column: Column) -> Option<usize> {
        self.places[column as usize]
    }

    pub fn has(&self, column: Column) -> bool {
        self.place(column).is_some()
    }

    pub fn lacks(&self, column: Column) -> bool {
        !self.has(column) && !self.has(column.stand_in())
    }

    pub fn known(&self) -> usize {
        self.places.iter().flatten().count()
    }

    pub fn width(&self) -> usize {
        self.titles.len()
    }

    /// Whether the column was taken for a title that might mean something else.
    pub fn is_guessed(&self, column: Column) -> bool {
        self.place(column).is_some_and(|index| {
            !self.named.contains(&index) && !self.titles[index].words.contains(column.own_title())
        })
    }

    /// The index and title of each column that is not read, though the user has not said so.
    pub fn ignored(&self) -> impl Iterator<Item = (usize, &Title)> {
        let is_ignored = |&(index, _): &(usize, &Title)| {
            !self.places.contains(&Some(index)) && !self.named.contains(&index)
        };
        self.titles.iter().enumerate().filter(is_ignored)
    }

    pub fn check(&self) -> Result<(), BadInput> {
        use Column::*;
        if let Some(title) = &self.absent {
            bad_input!("no column is titled '{}'; correct --columns", excerpt(title));
        }
        for (index, title) in self.ignored() {
            let written = || excerpt(self.row.cell(index));
            let is_twin = |&column: &Column| {
                let place = self.place(column).filter(|index| !self.named.contains(index));
                place.is_some_and(|index| self.titles[index].words == title.words)
            };
            if let Some(column) = Column::all().find(is_twin) {
                bad_input!("two columns give the {column}; remove or rename '{}'", written());
            }
            let is_meant =
                |&own: &Column| self.lacks(own) && title.words.starts_with(own.own_title());
            if let Some(own) = [Wcet, Deadline, Period, Release, Actual].into_iter().find(is_meant)
            {
                bad_input!(
                    "the column '{0}' has no known unit; title it {own}_us or {own}_ms, or give \
                     --columns '{own}_ms={0}', or --columns 'ignore={0}'",
                    written()
                );
            }
        }
        if !self.has(Wcet) {
            bad_input!("there is no 'wcet' column; title one so, or give --columns wcet=TITLE");
        }
        if self.lacks(Period) && self.lacks(Deadline) {
            bad_input!(
                "there is no 'deadline' column and no 'period'; add one, or give --columns period=TITLE"
            );
        }
        Ok(())
    }

    /// A set of single jobs with the earliest and latest release of each is the input of
    /// schedule-abstraction tools, whose deadlines are absolute. Says whether this is one.
    pub fn take_as_job_set(&mut self) -> bool {
        use Column::*;
        let is_open = |index: usize| {
            !self.named.contains(&index) && !self.titles[index].words.contains("rel")
        };
        let is_job_set = self.has(LatestRelease)
            && ![Period, Rate, AbsoluteDeadline].into_iter().any(|column| self.has(column))
            && self.place(Deadline).is_some_and(is_open);
        if is_job_set {
            self.places.swap(Deadline as usize, AbsoluteDeadline as usize);
        }
        is_job_set
    }

    /// Some tables give their units in a row of their own, under the titles.
    pub fn take_units_row(&mut self, row: &Row) {
        let unit = |column| Span::unit(self.cell(row, column).trim_matches(['(', ')', '[', ']']));
        if unit(Column::Wcet).is_some() {
            let units = Column::TIMES.map(|column| self.place(column).zip(unit(column)));
            units.into_iter().flatten().for_each(|(at, unit)| self.titles[at].unit = Some(unit));
            self.line = row.line;
        }
    }

    /// Whether the row is one of those below. Tables that were joined end to end repeat their header.
    pub fn is_above(&self, row: &Row) -> bool {
        row.line > self.line && !row.cells().eq(self.row.cells())
    }

    /// The rows of tasks, and the comments among them.
    pub fn rows_below(&self, text: &str) -> impl Iterator<Item = Result<Row, BadInput>> {
        rows(text, self.delimiter).filter(|row| !row.as_ref().is_ok_and(|row| !self.is_above(row)))
    }

    /// A cell too many means that one was split, and so that others have shifted. Between spaces,
    /// so does a cell too few.
    pub fn check_width(&self, row: &Row) -> Result<(), BadInput> {
        let (cells, width) = (row.width(), self.width());
        let advice = match self.delimiter {
            Delimiter::Mark(_) if row.cells().skip(width).all(str::is_empty) => return Ok(()),
            _ if cells == width => return Ok(()),
            _ if self.named.len() == width => "give --columns a name or - for each".into(),
            Delimiter::Mark(mark) => format!(
                "put double quotes round a cell that holds '{}', such as a CPU list",
                char::from(mark)
            ),
            _ => "write - for an empty cell, and put double quotes round one with a space".into(),
        };
        bad_input!("the row has {cells} cells and the header {width}; {advice}")
    }

    /// Empty if the table has no such column.
    pub fn cell<'a>(&self, row: &'a Row, column: Column) -> &'a str {
        self.place(column).map_or("", |index| row.cell(index))
    }

    /// The unit in the column's title.
    pub fn unit(&self, column: Column) -> Option<Span> {
        self.place(column).and_then(|index| self.titles[index].unit)
    }
}
