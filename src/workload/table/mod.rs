//! Job tables: as people type them, as spreadsheets save them, and as other tools publish them.

mod cells;
mod chains;
mod column;
mod header;
mod hints;
mod ignored;
mod numbers;
mod rows;
mod search;
mod sheet;
mod simso;
#[cfg(test)]
mod tests;
mod units;
mod write;
mod xml;

use std::collections::HashSet;

pub use self::hints::Hints;
pub use self::write::write_table;

use self::chains::Draft;
use self::column::Column;
use self::header::Header;
use self::hints::Columns;
use self::ignored::Suspect;
use self::numbers::{is_blank, is_numeric};
use self::rows::{Delimiter, Row};
use self::sheet::tabulate;
use self::units::Units;
use self::xml::{Document, Element};
use super::limits::MAX_TASKS;
use super::model::Workload;
use super::remarks::{Remarks, at_line, excerpt};
use crate::bad_input;
use crate::error::BadInput;
use crate::time::Span;

pub fn parse(text: &str, hints: &Hints) -> Result<Workload, BadInput> {
    let in_order = matches!(hints.columns, Some(Columns::InOrder(_)));
    match (xml::opens_element(text), in_order) {
        (true, true) => {
            bad_input!("line 1: XML has no order of columns; write --columns wcet=NAME")
        }
        (true, false) => parse_xml(text, hints),
        (false, true) => parse_text(&rows::without_brackets(text), hints),
        (false, false) => parse_text(text, hints),
    }
}

fn parse_text(text: &str, hints: &Hints) -> Result<Workload, BadInput> {
    let (mut header, prose) = search::find(text, hints)?;
    header.check().map_err(|cause| at_line(header.row.line.max(1), cause))?;
    let mut warnings = Remarks::default();
    if header.take_as_job_set() {
        warnings.add(header.line, "each row is one job, so its deadline is taken as absolute");
    }
    let mut units = Units::new(&header, hints.unit);
    let heeded = units.heed(&prose, &mut warnings);
    for row in prose.iter().filter(|row| !row.is_comment() && !heeded.contains(&row.line)) {
        let start = excerpt(row.cells().find(|cell| !cell.is_empty()).unwrap_or_default());
        if !start.starts_with("sep=") {
            warnings.add(row.line, format_args!("'{start}' is above the table, and ignored"));
        }
    }
    Reader::new(&header, units, warnings, Remarks::default()).read(|| header.rows_below(text))
}

fn parse_xml(text: &str, hints: &Hints) -> Result<Workload, BadInput> {
    let document = Document::parse(text)?;
    if document.tasks.is_empty() {
        bad_input!(
            "line 1: this XML has no <task>; give a file of SimSo or SchedCAT, or save it as CSV"
        );
    }
    let is_simso = document.settings.iter().any(|element| element.name == "simulation");
    let mut sheet = if is_simso { simso::sheet(&document)? } else { tabulate(&document.tasks)? };
    if let Some(Element { line, name, .. }) = &document.inner {
        let name = excerpt(name);
        sheet.unmodelled.add(*line, format_args!("<{name}>, and whatever else is within a <task>"));
    }
    // The rows are a copy of it, and a large file need not be held twice.
    drop(document);
    let header = Header::new(sheet.titles, Delimiter::Mark(b','), &[], hints);
    header.check().map_err(|cause| at_line(header.line, cause))?;
    let units = Units::new(&header, hints.unit.or(sheet.unit));
    let reader = Reader::new(&header, units, sheet.warnings, sheet.unmodelled);
    let mut workload = reader.read(|| sheet.rows.iter().cloned().map(Ok))?;
    workload.duration = sheet.duration;
    Ok(workload)
}

/// Turns rows into tasks, and says what it passes over or assumes.
struct Reader<'a> {
    header: &'a Header,
    units: Units<'a>,
    suspects: Vec<Suspect>,
    drafts: Vec<Draft>,
    names: HashSet<String>,
    all_wcets: i64,
    /// The warning about the first number that was taken as microseconds.
    assumed: Option<String>,
    warnings: Remarks,
    unmodelled: Remarks,
}

impl<'a> Reader<'a> {
    fn new(
        header: &'a Header,
        units: Units<'a>,
        mut warnings: Remarks,
        unmodelled: Remarks,
    ) -> Self {
        let suspects = ignored::suspects(header, &mut warnings);
        let (drafts, names, all_wcets, assumed) = Default::default();
        Self { header, units, suspects, drafts, names, all_wcets, assumed, warnings, unmodelled }
    }

    /// The first pass holds the table to its limit before any task is built, and learns how it
    /// writes numbers.
    fn read<R>(mut self, rows: impl Fn() -> R) -> Result<Workload, BadInput>
    where
        R: Iterator<Item = Result<Row, BadInput>>,
    {
        for (count, row) in
            rows().filter(|row| !row.as_ref().is_ok_and(Row::is_comment)).enumerate()
        {
            let row = row?;
            if count == MAX_TASKS {
                let cause =
                    format!("the table has more than the limit of {MAX_TASKS} rows; split it");
                return Err(at_line(row.line, cause));
            }
            self.units.learn(&row);
        }
        for row in rows() {
            let row = row?;
            self.add(&row).map_err(|cause| at_line(row.line, cause))?;
        }
        if self.drafts.is_empty() {
            return Err(at_line(
                self.header.line,
                "no row follows the header; add one for each task",
            ));
        }
        let tasks = chains::link(self.drafts, &mut self.warnings)?;
        // However many others there are, this one is kept.
        let warnings = self.assumed.into_iter().chain(self.warnings.into_list()).collect();
        Ok(Workload { warnings, unmodelled: self.unmodelled.into_list(), ..tasks.into() })
    }

    fn add(&mut self, row: &Row) -> Result<(), BadInput> {
        let header = self.header;
        if row.is_comment() {
            if header.check_width(row).is_ok() && is_numeric(header.cell(row, Column::Wcet)) {
                let remark = "is left out, as it begins with '#'; to keep it, put ' before that";
                self.warnings.add(row.line, format_args!("'{}' {remark}", excerpt(row.cell(0))));
            }
            return Ok(());
        }
        header.check_width(row)?;
        if self.is_total(row) {
            self.warnings.add(row.line, "this row adds up those above it, and is ignored");
            return Ok(());
        }
        let times = self.units.read(row)?;
        let number = self.drafts.len() + 1;
        let draft =
            cells::Cells { header, units: &self.units, row, times: &times }.draft(number)?;
        if let Some(column) = times.assumed().filter(|_| self.assumed.is_none()) {
            self.assumed = Some(format!(
                "line {}: the {column} '{}' has no unit, so such numbers are read as microseconds; \
                 give --unit, or put units in the titles",
                row.line,
                header.cell(row, column)
            ));
        }
        self.remark_on(row, &draft);
        self.all_wcets = self.all_wcets.saturating_add(draft.task.wcet.0);
        self.drafts.push(draft);
        Ok(())
    }

    /// A row so named is one if it has the sum of the WCETs, or lacks what a task needs.
    fn is_total(&self, row: &Row) -> bool {
        let name = self.header.cell(row, Column::Name).trim_end_matches(':');
        let is_given = |column| !is_blank(self.header.cell(row, column));
        let is_task = || {
            let limits = Column::all().filter(|column| column.is_limit());
            is_given(Column::Wcet) && limits.chain([Column::Rate, Column::Follows]).any(is_given)
        };
        let wcet = || self.units.read(row).ok()?.get(Column::Wcet);
        ["total", "totals", "grand total", "sum"].iter().any(|word| name.eq_ignore_ascii_case(word))
            && !self.drafts.is_empty()
            && (!is_task() || wcet() == Some(Span(self.all_wcets)))
    }

    fn remark_on(&mut self, row: &Row, draft: &Draft) {
        let Self { header, warnings, unmodelled, .. } = self;
        let name = || excerpt(&draft.task.name);
        if header.has(Column::Name) && header.cell(row, Column::Name).is_empty() {
            warnings.add(row.line, format_args!("the row has no name, and is called '{}'", name()));
        }
        if !self.names.insert(draft.task.name.clone()) {
            warnings.add(row.line, format_args!("an earlier row is also named '{}'", name()));
        }
        if draft.leader.is_some() {
            return;
        }
        for (column, outcome) in
            [(Column::Deadline, "has all its period"), (Column::Period, "is a single job")]
        {
            if header.place(column).is_some_and(|index| index >= row.width()) {
                let remark = format!("the row ends before its {column}, so '{}' {outcome}", name());
                warnings.add(row.line, remark);
            }
        }
        self.suspects.retain(|suspect| {
            suspect.accuse(header, row).inspect(|remark| unmodelled.add(row.line, remark)).is_none()
        });
    }
}
