//! The offline optimum: whether any schedule at all meets every deadline (Horn, 1974).
//!
//! Releases and deadlines cut time into intervals. Work flows from each job into the intervals
//! of its window: at most an interval's length from one job, and `m` times that from all. The
//! jobs can be scheduled exactly when all their work gets through.

use itertools::Itertools;

use crate::admission::flow::Network;
use crate::sim::Arrival;
use crate::time::{Instant, Span};
use crate::workload::Task;

/// Whether the jobs that `tasks` release within `duration` can all finish in time on `cpus` CPUs.
/// It takes no account of affinity, and needs deadlines no longer than periods.
pub fn is_feasible(tasks: &[Task], cpus: usize, duration: Span) -> bool {
    let jobs: Vec<Arrival> = tasks.iter().flat_map(|task| jobs_of(task, duration)).collect();
    let cuts =
        jobs.iter().flat_map(|job| [job.release, job.deadline]).sorted().dedup().collect_vec();

    let mut network = Network::default();
    let mut intervals = Vec::new();
    for pair in cuts.windows(2) {
        let (node, length) = (network.add_node(), (pair[1] - pair[0]).0);
        network.connect(node, Network::SINK, length.saturating_mul(cpus as i64));
        intervals.push((node, length));
    }
    let cut = |instant| cuts.partition_point(|&cut| cut < instant);
    for job in &jobs {
        let node = network.add_node();
        network.connect(Network::SOURCE, node, job.actual.0);
        for &(interval, length) in &intervals[cut(job.release)..cut(job.deadline)] {
            network.connect(node, interval, length);
        }
    }
    network.congested().is_empty()
}

fn jobs_of(task: &Task, duration: Span) -> impl Iterator<Item = Arrival> {
    std::iter::successors(Some(task.release), |&release| Some(release + task.period?))
        .take_while(move |&release| release < Instant::ZERO + duration)
        .map(|release| Arrival::of(task, release))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::experiment::generate::Aperiodic;
    use crate::policy::Policy;
    use crate::sim::{Settings, simulate};

    fn feasible(table: &str, cpus: usize) -> bool {
        is_feasible(&crate::workload::parse(table).unwrap().tasks, cpus, Span::secs(1))
    }

    #[test]
    fn jobs_may_migrate_but_not_run_on_two_cpus_at_once() {
        assert!(feasible(
            "name,wcet,deadline,period\na,2ms,3ms,3ms\nb,2ms,3ms,3ms\nc,2ms,3ms,3ms",
            2
        ));
        // Six of the eight milliseconds would do, but c can use only two of the last four.
        assert!(!feasible("name,wcet,deadline\na,2ms,2ms\nb,1.5ms,2ms\nc,2.6ms,4ms", 2));
        assert!(feasible("name,wcet,deadline\na,2ms,2ms\nb,1.5ms,2ms\nc,2.5ms,4ms", 2));
    }

    #[test]
    fn on_one_cpu_it_agrees_with_edf_which_is_optimal_there() {
        let sets = Aperiodic { cpus: 1, jobs: 12, laxity_ratio: 2.0, ..Aperiodic::paper(0.5) };
        let agreed = |&index: &u64| {
            let jobs = sets.generate(5, index);
            let met = simulate(&jobs, Policy::Edf, &Settings::new(1)).missed == Some(0);
            assert_eq!(is_feasible(&jobs, 1, Span::LONGEST), met, "set {index}");
            met
        };
        assert!((30..270).contains(&(0..300).filter(agreed).count()));
    }
}
