//! What the agent asks of the loaded BPF half. See src/bpf/kernel/agent.bpf.h.

use std::io;

use super::Bpf;
use crate::bridge::{lane_grant, tag_request};
use crate::cpus::CpuSet;
use crate::policy::allowance::Grant;
use crate::runtime::Engine;
use crate::sys::bpf::{Program, intf};
use crate::tag::{Tag, Tid, Wishes};

/// A thread is between queues for microseconds. If it is for longer than this, the patrol frees it.
const MOST_TRIES: usize = 1_000_000;

impl Bpf {
    /// Gives a thread a free slot in `domain`, or changes the tag in the slot that it has.
    pub fn tag(
        &self,
        slot: usize,
        tid: Tid,
        domain: usize,
        tag: Tag,
        wishes: &Wishes,
    ) -> io::Result<()> {
        self.poll_timers(true)?;
        let request = tag_request(tag, wishes);
        let request =
            intf::tag_request { slot: slot as u32, tid, domain: domain as u32, ..request };
        loop {
            match Program(&self.skel.progs.tag_thread).call(request) {
                // Its affinity changed just then.
                Err(error) if error.raw_os_error() == Some(libc::EAGAIN) => self.untag(slot, tid),
                result => return result,
            }
        }
    }

    pub fn untag(&self, slot: usize, tid: Tid) {
        let _ = Program(&self.skel.progs.untag_thread).call(slot as u32);
        // Only the kernel engine holds threads in DSQs of its own.
        if self.engine == Engine::Kernel {
            let free_thread = Program(&self.skel.progs.llzl_free_thread);
            (0..MOST_TRIES).any(|_| free_thread.ask(tid).is_ok_and(|errno| errno == 0));
        }
    }

    /// Drafts a grant for the domain's next edition. `cpus` are those that it was planned for.
    pub fn grant(&self, slot: usize, domain: usize, cpus: CpuSet, grant: &Grant) -> io::Result<()> {
        let seat = |cpu| self.layout.seats(domain, CpuSet::from_iter([cpu])).trailing_zeros();
        let (slot, seats) = (slot as u32, self.layout.seats(domain, cpus));
        let (domain, grant) = (domain as u32, lane_grant(grant, seat));
        Program(&self.skel.progs.grant_thread).call(intf::grant_request {
            slot,
            domain,
            seats,
            grant,
        })
    }

    /// Lets a job use just the CPUs that are online now. Says whether it could stay where it is for that.
    pub fn reseat(&self, slot: usize) -> bool {
        loop {
            match Program(&self.skel.progs.reseat_thread).call(slot as u32) {
                Err(error) if error.raw_os_error() == Some(libc::EAGAIN) => {}
                result => return result.is_ok(),
            }
        }
    }

    /// Lets the drafted edition begin, as soon as the jobs in flight allow.
    pub fn enact(&self, domain: usize) {
        let _ = Program(&self.skel.progs.enact_grants).call(domain as u32);
    }

    /// Looks for broken invariants, among them those of the slots below `end`.
    pub fn patrol(&self, end: usize) {
        let _ = Program(&self.skel.progs.patrol).call(end as u32);
        if self.engine == Engine::Kernel {
            let _ = Program(&self.skel.progs.llzl_patrol_dsqs).call(0u32);
        }
    }
}
