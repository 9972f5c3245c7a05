//! What stands in for `scx_bpf_kick_cpu` on a kernel whose build has left that uncallable.
//!
//! Each CPU has a thread that sleeps on a ring buffer. It preempts whatever runs there when it is woken,
//! and as it goes back to sleep the CPU chooses anew. See `kick_cpu` in src/bpf/kernel/platform.bpf.h.

use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};
use libbpf_rs::libbpf_sys::bpf_map_create_opts;
use libbpf_rs::{MapCore, MapFlags, MapHandle, MapType};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sched::sched_getcpu;
use nix::sys::eventfd::EventFd;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::Ring;
use crate::cpus::CpuSet;
use crate::sys::bpf::Program;
use crate::sys::bpf::skel::BpfSkel;
use crate::sys::sched::{THIS_THREAD, set_affinity};

/// As the BPF half declares a doorbell.
const DOORBELL_BYTES: u32 = 64 << 10;
const STACK_BYTES: usize = 128 << 10;

/// The threads, which end when this is dropped.
pub struct Kickers {
    stop: Arc<EventFd>,
    threads: Vec<JoinHandle<()>>,
}

impl Kickers {
    pub fn start(skel: &BpfSkel, cpus: usize) -> Result<Self> {
        // Each needs two descriptors.
        let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
        let mut kickers = Self { stop: Arc::new(EventFd::new()?), threads: Vec::new() };
        for cpu in 0..cpus {
            kickers.add(skel, cpu).with_context(|| format!("cannot start CPU {cpu}'s kicker"))?;
        }
        Ok(kickers)
    }

    fn add(&mut self, skel: &BpfSkel, cpu: usize) -> Result<()> {
        let options =
            bpf_map_create_opts { sz: size_of::<bpf_map_create_opts>() as _, ..Default::default() };
        let bell =
            MapHandle::create(MapType::RingBuf, Some("bell"), 0, 0, DOORBELL_BYTES, &options)?;
        let (key, fd) = ((cpu as u32).to_ne_bytes(), bell.as_fd().as_raw_fd().to_ne_bytes());
        skel.maps.doorbells.update(&key, &fd, MapFlags::ANY)?;
        let (enlist, stop) = (Program::of(&skel.progs.llzl_enlist_kicker)?, Arc::clone(&self.stop));
        let (tell, outcome) = mpsc::channel();
        let work = move || {
            let ring = enlist.call(cpu as u32).map_err(Into::into).and_then(|()| Ring::new(&bell));
            drop(enlist);
            match ring {
                Ok(ring) => _ = tell.send(Ok(())).map(|()| answer(cpu, &ring, &stop)),
                Err(error) => _ = tell.send(Err(error)),
            }
        };
        let builder = thread::Builder::new().name(format!("llzl-kick/{cpu}"));
        self.threads.push(builder.stack_size(STACK_BYTES).spawn(work)?);
        outcome.recv()?
    }
}

fn answer(cpu: usize, bell: &Ring<u32>, stop: &EventFd) {
    let go_home = || set_affinity(THIS_THREAD, CpuSet::from_iter([cpu]));
    let _ = go_home();
    loop {
        let mut fds = [stop.as_fd(), bell.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        if poll(&mut fds, PollTimeout::NONE).is_ok() && fds[0].any() == Some(true) {
            return;
        }
        // The CPU has been offline.
        if sched_getcpu() != Ok(cpu) {
            let _ = go_home();
        }
        bell.drain(DOORBELL_BYTES as usize, drop);
    }
}

impl Drop for Kickers {
    fn drop(&mut self) {
        let _ = self.stop.write(1);
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}
