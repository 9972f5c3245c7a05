//! Reading a file of either form.

use std::path::Path;

use super::decode::read_text;
use super::model::Workload;
use super::remarks::{Remarks, excerpt};
use super::table::{self, Hints};
use super::task::Task;
use super::{limits, rt_app};
use crate::bad_input;
use crate::error::BadInput;
use crate::tag::{MAX_PERIOD, MIN_WCET};
use crate::time::Span;

/// Reads a job table or an rt-app file. Its content tells which it is, whatever its name.
pub fn load(path: impl AsRef<Path>) -> anyhow::Result<Workload> {
    load_with(path.as_ref(), &Hints::default())
}

pub(crate) fn load_with(path: &Path, hints: &Hints) -> anyhow::Result<Workload> {
    let text = read_text(path, limits::MAX_FILE_MIB)?;
    let in_file = |cause| BadInput(format!("{}: {cause}", path.display()));
    let mut workload = parse_with(&text.content, hints).map_err(in_file)?;
    workload.warnings.extend(text.warning);
    Ok(workload)
}

/// Reads the text of a job table or an rt-app file.
pub fn parse(text: &str) -> Result<Workload, BadInput> {
    parse_with(text, &Hints::default())
}

pub(crate) fn parse_with(text: &str, hints: &Hints) -> Result<Workload, BadInput> {
    let is_hinted = hints.columns.is_some() || hints.unit.is_some();
    // A table of tuples may begin with a brace too.
    let is_rt_app = rt_app::opens_object(text) && (!is_hinted || text.contains("tasks"));
    let mut workload = match (is_rt_app, is_hinted) {
        (true, true) => bad_input!(
            "line 1: this is an rt-app file, whose times are microseconds; leave out --columns and --unit"
        ),
        (true, false) => rt_app::parse(text)?,
        (false, _) => table::parse(text, hints)?,
    };
    let beyond = beyond_tags(&workload.tasks);
    workload.unmodelled.extend(beyond);
    Ok(workload)
}

/// The times that can be simulated, but that the scheduler would not be told.
fn beyond_tags(tasks: &[Task]) -> Vec<String> {
    let mut remarks = Remarks::default();
    for task in tasks {
        let (what, longest) = task.period.map_or(("deadline", task.deadline), |p| ("period", p));
        let mut refuse = |what, time: Span, limit| {
            let name = excerpt(&task.name);
            remarks
                .note(format_args!("no tag can have the {what} of '{name}', {time}; the {limit}"));
        };
        if longest > MAX_PERIOD {
            refuse(what, longest, format!("longest is {MAX_PERIOD}"));
        }
        if task.wcet < MIN_WCET {
            refuse("WCET", task.wcet, format!("least is {MIN_WCET}"));
        }
    }
    remarks.into_list()
}
