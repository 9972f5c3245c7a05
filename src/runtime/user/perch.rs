//! Which CPU the deciding thread takes its time from.
//!
//! The kernel wakes it on its last CPU whatever job is there, and a burst of decisions would then cost
//! that one job milliseconds.

use std::io;

use nix::sched::{sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;

use super::mirror::Mirror;
use crate::clock::now;
use crate::cpus::CpuSet;
use crate::sys::sched::{THIS_THREAD, set_affinity};
use crate::time::Span;

/// Leaves a job at zero laxity for a CPU of its domain that has no job, or one that is a margin laxer.
/// A move costs both jobs time, so moving sooner loses more deadlines than it saves.
pub fn spare_tight_job(mirror: &Mirror) -> io::Result<()> {
    let (tables, here, now) = (&mirror.tables, sched_getcpu()?, now());
    let id = tables.cpu_domain(here) as usize;
    let machine = &mirror.machines[id];
    let laxity = |seat| machine.job_on(seat, now).map_or(Span::LONGEST, |job| job.laxity(now));
    let (own, margin) = (laxity(tables.cpu_seat(here) as usize), machine.margin());
    if own >= margin {
        return Ok(());
    }
    let this = Pid::from_raw(THIS_THREAD);
    let allowed = sched_getaffinity(this)?;
    let cpu = |seat| usize::from(tables.cpu_in(id, seat));
    let usable = machine.cpus() - machine.withheld();
    let open = usable.iter().filter(|&seat| allowed.is_set(cpu(seat)).unwrap_or(false));
    let best = open.max_by_key(|&seat| laxity(seat));
    let Some(best) = best.filter(|&seat| laxity(seat) > own.max(Span::ZERO) + margin) else {
        return Ok(());
    };
    set_affinity(THIS_THREAD, CpuSet::from_iter([cpu(best)]))?;
    // It stays there, and can still get out of a higher class's way.
    Ok(sched_setaffinity(this, &allowed)?)
}
