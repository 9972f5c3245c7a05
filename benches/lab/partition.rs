//! SCHED_DEADLINE as experts run it: a cpuset partition for each CPU, and the threads packed onto them.

use std::thread;

use anyhow::{Context, Result};
use scx_llzl::cpus::CpuSet;
use scx_llzl::run::table::{self, Options, Record, pin};
use scx_llzl::run::{Under, Undo};
use scx_llzl::sys::sched::THIS_THREAD;
use scx_llzl::workload::{Task, Workload};

use crate::{cgroup, sysctl};

fn group(cpu: usize) -> String {
    format!("llzl-bench-{cpu}")
}

/// Until the result is dropped, each CPU is scheduled alone, and may be filled to the brim. The lowest
/// stays with the root, which must keep one.
pub fn split(cpus: CpuSet) -> Result<Vec<Undo>> {
    let mut undos = vec![sysctl::set("sched_rt_runtime_us", "-1")?];
    for cpu in cpus.iter().skip(1) {
        undos.push(cgroup::create(&group(cpu), "cpuset")?);
        cgroup::write(&group(cpu), "cpuset.cpus", cpu)?;
        cgroup::write(&group(cpu), "cpuset.cpus.partition", "root")?;
    }
    // The limit can return only once the CPUs are together again.
    undos.reverse();
    Ok(undos)
}

/// Each CPU's part runs by itself, and gives a record.
pub fn run(workload: &Workload, cpus: CpuSet, options: &Options) -> Result<Vec<Record>> {
    let homes = pack(&workload.tasks, cpus.len());
    let run_part = |(bin, cpu): (usize, usize)| {
        let own = workload.tasks.iter().zip(&homes).filter(|(_, home)| **home == bin);
        let tasks = own.map(|(task, _)| task.clone()).collect();
        let part = Workload { tasks, seed: workload.seed, ..Workload::default() };
        move || {
            if bin == 0 {
                pin(THIS_THREAD, CpuSet::from_iter([cpu]))?;
            } else {
                cgroup::enter(&group(cpu))?;
            }
            table::run_scenario(&part, Under::Deadline, options)
        }
    };
    thread::scope(|scope| {
        let parts = Vec::from_iter(cpus.iter().enumerate().map(|part| scope.spawn(run_part(part))));
        parts
            .into_iter()
            .map(|part| part.join().ok().context("a partition's run panicked")?)
            .collect()
    })
}

/// Each task's bin. The largest go first, each to the emptiest. Then moves and swaps of single tasks
/// lighten the fullest bin for as long as any can.
fn pack(tasks: &[Task], bins: usize) -> Vec<usize> {
    let sizes = Vec::from_iter(tasks.iter().map(|task| task.wcet.ratio(task.deadline)));
    let mut order = Vec::from_iter(0..tasks.len());
    order.sort_by(|&a, &b| sizes[b].total_cmp(&sizes[a]));
    let (mut homes, mut loads) = (vec![0; tasks.len()], vec![0.0f64; bins]);
    for &task in &order {
        homes[task] = (0..bins).min_by(|&a, &b| loads[a].total_cmp(&loads[b])).unwrap_or(0);
        loads[homes[task]] += sizes[task];
    }
    loop {
        let fullest = (0..bins).max_by(|&a, &b| loads[a].total_cmp(&loads[b])).unwrap_or(0);
        let places = order.iter().map(|&other| (homes[other], Some(other)));
        let places = Vec::from_iter((0..bins).map(|bin| (bin, None)).chain(places));
        let leaving = order.iter().filter(|&&task| homes[task] == fullest);
        let mut trades = leaving.flat_map(|&task| places.iter().map(move |&place| (task, place)));
        let shift =
            |task: usize, other: Option<usize>| sizes[task] - other.map_or(0.0, |it| sizes[it]);
        let helps = |&(task, (bin, other)): &(usize, (usize, Option<usize>))| {
            (1e-6..loads[fullest] - loads[bin] - 1e-6).contains(&shift(task, other))
        };
        let Some((task, (bin, other))) = trades.find(helps) else { return homes };
        loads[fullest] -= shift(task, other);
        loads[bin] += shift(task, other);
        homes[task] = bin;
        other.into_iter().for_each(|other| homes[other] = fullest);
    }
}
