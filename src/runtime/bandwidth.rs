//! The SCHED_DEADLINE bandwidth that newer kernels reserve for sched_ext as a scheduler loads.

use anyhow::{Result, bail};
use itertools::Itertools;

use super::preflight::Machine;
use super::thread::{self, Thread};
use crate::cpus::CpuSet;
use crate::sys::sched_attr::SchedAttr;
use crate::time::Span;

/// Of each CPU, for the fair class and for sched_ext. Both are held for a moment.
const SERVERS: [&str; 2] = ["fair_server", "ext_server"];
const USUAL_SERVER_SHARE: f64 = 0.05;
const FULL_CAPACITY: f64 = 1024.0;
/// The kernel rounds each share down, and lets them add up to the limit exactly.
const ROUNDING: f64 = 1e-6;

/// Fails if SCHED_DEADLINE threads leave too little of it.
pub fn check() -> Result<()> {
    let machine = Machine::this();
    let number = |path: &str| machine.read(path)?.parse::<f64>().ok();
    let ratio = |runtime: &str, period: &str| Some(number(runtime)? / number(period)?);
    let limit = ratio("proc/sys/kernel/sched_rt_runtime_us", "proc/sys/kernel/sched_rt_period_us");
    let Some(limit) = limit.filter(|&limit| limit >= 0.0 && machine.has_server()) else {
        return Ok(());
    };
    let room_on = |cpu| {
        let server = |name| {
            let folder = format!("sys/kernel/debug/sched/{name}/cpu{cpu}");
            ratio(&format!("{folder}/runtime"), &format!("{folder}/period"))
        };
        let servers: f64 =
            SERVERS.map(|name| server(name).unwrap_or(USUAL_SERVER_SHARE)).iter().sum();
        let capacity = number(&format!("sys/devices/system/cpu/cpu{cpu}/cpu_capacity"));
        limit * capacity.map_or(1.0, |capacity| capacity / FULL_CAPACITY) - servers
    };
    let sets = reserved().into_group_map().into_iter();
    for (cpus, threads) in sets.sorted_by_key(|(_, threads)| threads[0].0.tid) {
        let share: f64 = threads.iter().map(|(_, it)| it.runtime as f64 / it.period as f64).sum();
        let room: f64 = cpus.iter().map(room_on).sum();
        if share > room + ROUNDING {
            let [share, room] = [share, room].map(|part| 100.0 * part / cpus.len() as f64);
            let (count, Thread { tid, name, .. }) = (threads.len(), &threads[0].0);
            bail!(
                "SCHED_DEADLINE threads hold {share:.1}% of CPUs {cpus}, and this kernel loads a scheduler only if they hold {room:.1}% or less (there are {count}, such as {} with id {tid}); stop some, and start them again under `scx_llzl exec`",
                crate::text::printable(name)
            );
        }
    }
    Ok(())
}

/// How long the kernel may keep the bandwidth of today's SCHED_DEADLINE threads after they have left.
pub fn longest_period() -> Span {
    reserved().map(|(_, (_, attr))| Span(attr.period.cast_signed())).max().unwrap_or_default()
}

/// Each SCHED_DEADLINE thread, after the CPUs that share its books. It may use all of those, so its
/// affinity tells them.
fn reserved() -> impl Iterator<Item = (CpuSet, (Thread, SchedAttr))> {
    thread::all_ids().filter_map(|tid| {
        // Reading every thread's files would take far longer.
        let attr = SchedAttr::of(tid).ok().filter(|attr| attr.policy == libc::SCHED_DEADLINE)?;
        // The kernel's own, for schedutil, reserve nothing.
        let thread = Thread::open(tid).ok().filter(|thread| !thread.is_kernel_thread())?;
        Some((thread.affinity().ok()?, (thread, attr)))
    })
}
