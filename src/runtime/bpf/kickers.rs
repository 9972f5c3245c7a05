//! What stands in for `scx_bpf_kick_cpu` on a kernel whose build has left that uncallable.
//!
//! Each CPU has a thread that sleeps on a ring buffer. It preempts whatever runs there when it is woken,
//! and as it goes back to sleep the CPU chooses anew. See `kick_cpu` in src/bpf/kernel/platform.bpf.h.

use std::os::fd::{AsFd, AsRawFd};

use anyhow::{Context, Result};
use libbpf_rs::libbpf_sys::bpf_map_create_opts;
use libbpf_rs::{MapCore, MapFlags, MapHandle, MapType};
use nix::sched::sched_getcpu;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::ring::Ring;
use crate::cpus::CpuSet;
use crate::runtime::worker::{Control, Worker};
use crate::sys::bpf::Program;
use crate::sys::bpf::skel::BpfSkel;
use crate::sys::sched::{THIS_THREAD, set_affinity};

/// As the BPF half declares a doorbell.
const DOORBELL_BYTES: u32 = 64 << 10;
const STACK_BYTES: usize = 128 << 10;

pub fn start(skel: &BpfSkel, cpus: usize) -> Result<Vec<Worker<()>>> {
    // Each needs three descriptors.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    let start =
        |cpu| start_one(skel, cpu).with_context(|| format!("cannot start CPU {cpu}'s kicker"));
    (0..cpus).map(start).collect()
}

fn start_one(skel: &BpfSkel, cpu: usize) -> Result<Worker<()>> {
    let options =
        bpf_map_create_opts { sz: size_of::<bpf_map_create_opts>() as _, ..Default::default() };
    let bell = MapHandle::create(MapType::RingBuf, Some("bell"), 0, 0, DOORBELL_BYTES, &options)?;
    let (key, fd) = ((cpu as u32).to_ne_bytes(), bell.as_fd().as_raw_fd().to_ne_bytes());
    skel.maps.doorbells.update(&key, &fd, MapFlags::ANY)?;
    let enlist = Program::of(&skel.progs.llzl_enlist_kicker)?;
    Worker::start(&format!("llzl-kick/{cpu}"), STACK_BYTES, move |control| {
        enlist.call(cpu as u32)?;
        drop(enlist);
        let ring = Ring::new(&bell)?;
        control.ready()?;
        answer(cpu, &ring, control);
        Ok(())
    })
}

fn answer(cpu: usize, bell: &Ring<u32>, control: &Control) {
    let go_home = || set_affinity(THIS_THREAD, CpuSet::from_iter([cpu]));
    let _ = go_home();
    // Nothing else can kick this CPU, so a failed sleep is tried again.
    while control.sleep(&[bell.as_fd()], None).unwrap_or(true) {
        // The CPU has been offline.
        if sched_getcpu() != Ok(cpu) {
            let _ = go_home();
        }
        bell.drain(DOORBELL_BYTES as usize, drop);
    }
}
