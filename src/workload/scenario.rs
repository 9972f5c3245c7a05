//! A workload together with its threads' habits.

use std::io::Write;
use std::path::Path;

use super::habits::{Draw, Habits};
use super::remarks::{Remarks, excerpt};
use super::{Hints, Task, Workload, limits, read_text, rt_app, table};
use crate::bad_input;
use crate::error::BadInput;
use crate::tag::{MAX_PERIOD, MIN_WCET};
use crate::time::Span;

#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Scenario {
    /// Its `unmodelled` has only what `habits` cannot express either.
    pub workload: Workload,
    /// One for each task.
    pub habits: Vec<Habits>,
    /// Chooses the jobs that [`Scenario::draw`] gives. A table does not hold it.
    pub seed: u64,
}

/// The workload, with no habits.
impl From<Workload> for Scenario {
    fn from(workload: Workload) -> Self {
        Self { habits: vec![Habits::default(); workload.tasks.len()], workload, seed: 0 }
    }
}

impl FromIterator<(Task, Habits)> for Scenario {
    fn from_iter<I: IntoIterator<Item = (Task, Habits)>>(threads: I) -> Self {
        let (tasks, habits) = threads.into_iter().unzip();
        Self { workload: Workload { tasks, ..Workload::default() }, habits, seed: 0 }
    }
}

impl Scenario {
    /// Reads a job table or an rt-app file. Its content tells which it is, whatever its name.
    pub fn load(path: impl AsRef<Path>) -> anyhow::Result<Self> {
        Self::load_with(path.as_ref(), &Hints::default())
    }

    pub(crate) fn load_with(path: &Path, hints: &Hints) -> anyhow::Result<Self> {
        let text = read_text(path, limits::MAX_FILE_MIB)?;
        let in_file = |cause| BadInput(format!("{}: {cause}", path.display()));
        let mut scenario = Self::parse_with(&text.content, hints).map_err(in_file)?;
        scenario.workload.warnings.extend(text.warning);
        Ok(scenario)
    }

    /// Reads the text of a job table or an rt-app file.
    pub fn parse(text: &str) -> Result<Self, BadInput> {
        Self::parse_with(text, &Hints::default())
    }

    pub(crate) fn parse_with(text: &str, hints: &Hints) -> Result<Self, BadInput> {
        let is_hinted = hints.columns.is_some() || hints.unit.is_some();
        // A table of tuples may begin with a brace too.
        let is_rt_app = rt_app::opens_object(text) && (!is_hinted || text.contains("tasks"));
        let mut scenario = match (is_rt_app, is_hinted) {
            (true, true) => bad_input!(
                "line 1: this is an rt-app file, whose times are microseconds; leave out --columns and --unit"
            ),
            (true, false) => rt_app::parse(text)?.into(),
            (false, _) => table::parse(text, hints)?,
        };
        let beyond = beyond_tags(&scenario.workload.tasks);
        scenario.workload.unmodelled.extend(beyond);
        Ok(scenario)
    }

    /// Writes a CSV table that reads back as the same tasks and habits, to the nanosecond.
    pub fn write(&self, out: impl Write) -> std::io::Result<()> {
        let invalid = |cause| std::io::Error::new(std::io::ErrorKind::InvalidInput, cause);
        self.heads().map_err(invalid)?;
        table::check_leaders(self).map_err(invalid)?;
        table::write(&self.workload.tasks, &self.habits, out)
    }

    /// Job number `job`, from 0, of the task with index `task`. `most` is the CPU time that the job
    /// would use if its work did not vary. The same arguments always give the same job.
    pub fn draw(&self, task: usize, job: u64, most: Span) -> Draw {
        self.habits[task].draw(self.seed, task, job, most)
    }

    /// For each task, the index of the head of its chain: its own if it follows none.
    ///
    /// Fails if the habits do not fit the tasks, which cannot happen to a scenario that was read.
    pub(crate) fn heads(&self) -> Result<Vec<usize>, BadInput> {
        let (tasks, habits) = (self.workload.tasks.len(), self.habits.len());
        if tasks != habits {
            bad_input!("there are {tasks} tasks and habits for {habits}; give each task its own");
        }
        let order = leaders_first(&self.habits).map_err(|task| {
            let name = excerpt(&self.workload.tasks[task].name);
            BadInput(format!("the chain of task '{name}' has no head; let one task follow none"))
        })?;
        let mut heads = vec![0; tasks];
        for task in order {
            heads[task] = self.habits[task].follows.map_or(task, |leader| heads[leader]);
        }
        Ok(heads)
    }

    /// The workload alone, with the habits listed in its `unmodelled`.
    pub fn into_workload(self) -> Workload {
        let Self { mut workload, habits, .. } = self;
        let mut remarks = Remarks::default();
        for (task, habits) in workload.tasks.iter().zip(&habits) {
            let columns = Vec::from_iter(habits.columns()).join(", ");
            if !columns.is_empty() {
                remarks.note(format_args!("the {columns} of '{}'", excerpt(&task.name)));
            }
        }
        workload.unmodelled.extend(remarks.into_list());
        workload
    }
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

/// Every task's index, each after that of the task that it follows. The error is a task that is
/// part of a cycle, or follows one that does not exist.
pub(super) fn leaders_first(habits: &[Habits]) -> Result<Vec<usize>, usize> {
    let mut order = Vec::with_capacity(habits.len());
    // The task from which each was first reached.
    let mut reached = vec![None; habits.len()];
    for first in 0..habits.len() {
        let (placed, mut next) = (order.len(), Some(first));
        while let Some(task) = next {
            match reached[task] {
                Some(from) if from == first => return Err(task),
                Some(_) => break,
                None => reached[task] = Some(first),
            }
            order.push(task);
            next = habits[task].follows;
            if next.is_some_and(|leader| leader >= habits.len()) {
                return Err(task);
            }
        }
        order[placed..].reverse();
    }
    Ok(order)
}
