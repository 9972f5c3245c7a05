//! What the agent asks of the loaded BPF half. See src/bpf/kernel/agent.bpf.h.

use std::io;

use super::Bpf;
use crate::bridge::{lane_grant, tag_request};
use crate::cpus::CpuSet;
use crate::policy::allowance::Grant;
use crate::runtime::Engine;
use crate::sys::bpf::skel::BpfSkel;
use crate::sys::bpf::{Program, intf};
use crate::tag::{Tag, Tid, Wishes};

/// A thread is between queues for microseconds. If it is for longer than this, the patrol frees it.
const MOST_TRIES: usize = 1_000_000;

pub struct Calls {
    tag: Program,
    untag: Program,
    grant: Program,
    reseat: Program,
    enact: Program,
    patrol: Program,
    /// Only the kernel engine holds threads in DSQs of its own.
    free_thread: Option<Program>,
    patrol_dsqs: Option<Program>,
}

impl Calls {
    pub fn of(skel: &BpfSkel, engine: Engine) -> io::Result<Self> {
        let (programs, has_dsqs) = (&skel.progs, engine == Engine::Kernel);
        Ok(Self {
            tag: Program::of(&programs.tag_thread)?,
            untag: Program::of(&programs.untag_thread)?,
            grant: Program::of(&programs.grant_thread)?,
            reseat: Program::of(&programs.reseat_thread)?,
            enact: Program::of(&programs.enact_grants)?,
            patrol: Program::of(&programs.patrol)?,
            free_thread: has_dsqs.then(|| Program::of(&programs.llzl_free_thread)).transpose()?,
            patrol_dsqs: has_dsqs.then(|| Program::of(&programs.llzl_patrol_dsqs)).transpose()?,
        })
    }
}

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
        self.start_polling()?;
        let request = tag_request(tag, wishes);
        let request =
            intf::tag_request { slot: slot as u32, tid, domain: domain as u32, ..request };
        loop {
            match self.calls.tag.call(request) {
                // Its affinity changed just then.
                Err(error) if error.raw_os_error() == Some(libc::EAGAIN) => self.untag(slot, tid),
                result => return result,
            }
        }
    }

    pub fn untag(&self, slot: usize, tid: Tid) {
        let _ = self.calls.untag.call(slot as u32);
        if let Some(free_thread) = &self.calls.free_thread {
            (0..MOST_TRIES).any(|_| free_thread.ask(tid).is_ok_and(|errno| errno == 0));
        }
    }

    /// Drafts a grant for the domain's next edition. `cpus` are those that it was planned for.
    pub fn grant(&self, slot: usize, domain: usize, cpus: CpuSet, grant: &Grant) -> io::Result<()> {
        let seat = |cpu| self.layout.seats(domain, CpuSet::from_iter([cpu])).trailing_zeros();
        let (slot, seats) = (slot as u32, self.layout.seats(domain, cpus));
        let (domain, grant) = (domain as u32, lane_grant(grant, seat));
        self.calls.grant.call(intf::grant_request { slot, domain, seats, grant })
    }

    /// Lets a job use just the CPUs that are online now. Says whether it could stay where it is for that.
    pub fn reseat(&self, slot: usize) -> bool {
        loop {
            match self.calls.reseat.call(slot as u32) {
                Err(error) if error.raw_os_error() == Some(libc::EAGAIN) => {}
                result => return result.is_ok(),
            }
        }
    }

    /// Lets the drafted edition begin, as soon as the jobs in flight allow.
    pub fn enact(&self, domain: usize) {
        let _ = self.calls.enact.call(domain as u32);
    }

    /// Looks for broken invariants, among them those of the slots below `end`.
    pub fn patrol(&self, end: usize) {
        let _ = self.calls.patrol.call(end as u32);
        let _ = self.calls.patrol_dsqs.as_ref().map(|program| program.call(0u32));
    }
}
