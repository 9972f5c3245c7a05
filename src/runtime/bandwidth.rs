//! The SCHED_DEADLINE bandwidth that newer kernels reserve for sched_ext as a scheduler loads.

use anyhow::{Result, bail};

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

/// What the SCHED_DEADLINE threads of one set of CPUs have reserved. Such a thread may use all the
/// CPUs that share its books, so its affinity tells the sets apart.
struct Reserved {
    cpus: CpuSet,
    share: f64,
    threads: Vec<(Thread, Span)>,
}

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
    for Reserved { cpus, share, threads } in reserved() {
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
    let periods = reserved().into_iter().flat_map(|set| set.threads).map(|(_, period)| period);
    periods.max().unwrap_or_default()
}

fn reserved() -> Vec<Reserved> {
    let mut sets: Vec<Reserved> = Vec::new();
    // Reading every thread's files would take far longer.
    for (tid, attr) in thread::all_ids().filter_map(|tid| Some((tid, SchedAttr::of(tid).ok()?))) {
        let is_deadline = attr.policy == libc::SCHED_DEADLINE;
        // The kernel's own, for schedutil, reserve nothing.
        let thread = is_deadline.then(|| Thread::open(tid).ok()).flatten();
        let Some(thread) = thread.filter(|thread| !thread.is_kernel_thread()) else { continue };
        let Ok(cpus) = thread.affinity() else { continue };
        let index = sets.iter().position(|set| set.cpus == cpus).unwrap_or_else(|| {
            sets.push(Reserved { cpus, share: 0.0, threads: Vec::new() });
            sets.len() - 1
        });
        sets[index].share += attr.runtime as f64 / attr.period as f64;
        sets[index].threads.push((thread, Span(attr.period.cast_signed())));
    }
    sets
}
