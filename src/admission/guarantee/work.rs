//! Upper bounds on the CPU time that one task takes in a window.
//!
//! `C`, `D` and `T` are its WCET, deadline and period. `R`, its `response`, is how long after its
//! release each job is known to be done.

use crate::time::Span;
use crate::workload::Task;

/// In any window of length `L`. The first job runs as late as it can, and the rest at once:
/// `N·C + min(C, L + R - C - N·T)`, where `N = floor((L + R - C) / T)`.
pub fn in_window(task: &Task, response: Span, window: Span) -> Span {
    let Some(period) = task.period else { return task.wcet.min(window) };
    let reach = window + response - task.wcet;
    (task.wcet * (reach.0 / period.0) + task.wcet.min(Span(reach.0 % period.0))).min(window)
}

/// The sum of [`in_window`] over tasks and their response times, in ns.
pub fn total<'a>(tasks: impl Iterator<Item = (&'a Task, Span)>, window: Span) -> f64 {
    tasks.map(|(task, response)| in_window(task, response, window).0 as f64).sum()
}

/// By the jobs that are due within a window of length `L`. The last is due as it ends:
/// `N·C + min(C, max(0, L - N·T - (D - R)))`, where `N = floor(L / T)`.
pub fn due_in_window(task: &Task, response: Span, window: Span) -> Span {
    let Some(period) = task.period else { return task.wcet };
    let carried = Span(window.0 % period.0) - (task.deadline - response);
    task.wcet * (window.0 / period.0) + carried.clamp(Span::ZERO, task.wcet)
}

/// For two one-off jobs, how long both can be unfinished. Others may meet at any time.
pub fn overlap(a: &Task, a_response: Span, b: &Task, b_response: Span) -> Option<Span> {
    let end = (a.release + a_response).min(b.release + b_response);
    (a.period.is_none() && b.period.is_none())
        .then(|| (end - a.release.max(b.release)).max(Span::ZERO))
}
