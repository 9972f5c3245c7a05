//! What a workload file says, whichever its form.

use super::habits::Draw;
use super::rt_app;
use super::task::Task;
use crate::time::Span;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Workload {
    /// The real-time threads, in the file's order. An rt-app file may have none. Every WCET,
    /// deadline and period is above zero, but nothing says that they can be met.
    pub tasks: Vec<Task>,
    /// How long the file says that it runs, if it sets an end.
    pub duration: Option<Span>,
    /// What the file's author may not have meant. Every command shows these.
    pub warnings: Vec<String>,
    /// What the file does that `tasks` cannot express. `sim` and `admit` show these.
    pub unmodelled: Vec<String>,
    /// All of an rt-app file, its ordinary threads included; `None` for a job table.
    pub rt_app: Option<rt_app::File>,
    /// Chooses the jobs that [`Workload::draw`] gives. A file does not hold it.
    pub seed: u64,
}

impl From<Vec<Task>> for Workload {
    fn from(tasks: Vec<Task>) -> Self {
        Self { tasks, ..Self::default() }
    }
}

impl Workload {
    /// Job number `job`, from 0, of the task with index `task`. `most` is the CPU time that the job
    /// would use if its work did not vary. The same arguments always give the same job.
    pub fn draw(&self, task: usize, job: u64, most: Span) -> Draw {
        self.tasks[task].habits.draw(self.seed, task, job, most)
    }
}
