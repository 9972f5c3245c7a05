//! The task that several suites fill their sets with.

use scx_llzl::time::{Instant, Span};
use scx_llzl::workload::Task;

/// A periodic task whose deadline is its period, and whose jobs burn exactly `work`.
pub fn periodic_task(number: usize, offset: Span, wcet: Span, period: Span, work: Span) -> Task {
    Task {
        name: format!("t{number}"),
        release: Instant::ZERO + offset,
        wcet,
        deadline: period,
        period: Some(period),
        cpus: None,
        actual: Some(work),
        ..Task::default()
    }
}
