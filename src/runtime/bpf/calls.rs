//! What the agent asks of the loaded BPF half. See src/bpf/kernel/agent.bpf.h.

use std::io;

use super::Bpf;
use crate::cpus::CpuSet;
use crate::policy::allowance::{Grant, Leg};
use crate::runtime::Engine;
use crate::sys::bpf::skel::BpfSkel;
use crate::sys::bpf::{Program, intf};
use crate::tag::{Tag, Tid, Wishes};
use crate::time::Span;

/// A thread is between queues for microseconds. If it is for longer than this, the patrol frees it.
const MOST_TRIES: usize = 1_000_000;

pub struct Calls {
    tag: Program,
    untag: Program,
    grant: Program,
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
        loop {
            match self.calls.tag.call(tag_request(slot, tid, domain, tag, wishes)) {
                // Its affinity changed just then.
                Err(error) if error.raw_os_error() == Some(libc::EAGAIN) => self.untag(slot, tid),
                result => return result,
            }
        }
    }

    pub fn untag(&self, slot: usize, tid: Tid) {
        let none = Tag { wcet: Span::ZERO, deadline: Span::ZERO, period: Span::ZERO };
        let _ = self.calls.untag.call(tag_request(slot, tid, 0, none, &Wishes::default()));
        if let Some(free_thread) = &self.calls.free_thread {
            (0..MOST_TRIES).any(|_| free_thread.ask(tid).is_ok_and(|errno| errno == 0));
        }
    }

    /// Drafts a grant for the domain's next edition. `cpus` are those that it was planned for.
    pub fn grant(&self, slot: usize, domain: usize, cpus: CpuSet, grant: &Grant) -> io::Result<()> {
        let seat = |cpu| self.layout.seats(domain, CpuSet::from_iter([cpu])).trailing_zeros();
        let (slot, seats) = (slot as u32, self.layout.seats(domain, cpus));
        let grant = encode_grant(grant, seat);
        let domain = domain as u32;
        let request =
            intf::grant_request { slot, domain, seats, grant, only_reseat: 0, padding: 0 };
        self.calls.grant.call(request)
    }

    /// Lets a job use just the CPUs that are online now. Says whether it could stay where it is for that.
    pub fn reseat(&self, slot: usize) -> bool {
        let grant = encode_grant(&Grant::default(), |_| 0);
        loop {
            let (domain, slot) = (self.tables.job_domain(slot), slot as u32);
            let request =
                intf::grant_request { slot, domain, seats: 0, grant, only_reseat: 1, padding: 0 };
            match self.calls.grant.call(request) {
                Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ESTALE)) => {
                }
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

/// `seat` gives the seat of a lane's home CPU.
fn encode_grant(grant: &Grant, seat: impl Fn(usize) -> u32) -> intf::lane_grant {
    let leg = |leg: Option<Leg>| {
        let lane = leg.map_or(0, |leg| seat(leg.lane));
        let Leg { budget, deadline, allowance, .. } = leg.unwrap_or_default();
        intf::leg {
            budget: budget.0,
            deadline: deadline.0,
            allowance: allowance.0,
            lane,
            padding: 0,
        }
    };
    intf::lane_grant { limit: grant.limit.0, period: grant.period.0, legs: grant.legs.map(leg) }
}

fn tag_request(
    slot: usize,
    tid: Tid,
    domain: usize,
    tag: Tag,
    wishes: &Wishes,
) -> intf::tag_request {
    let flags = [
        (wishes.trusted, intf::wish_flags_WISH_TRUSTED),
        (wishes.reclaim, intf::wish_flags_WISH_RECLAIM),
        (wishes.overrun_signal, intf::wish_flags_WISH_SIGNAL),
        (wishes.adopt, intf::wish_flags_WISH_ADOPT),
    ];
    let flags = flags.into_iter().filter_map(|(wished, flag)| wished.then_some(flag)).sum();
    let cap = wishes.allowance.unwrap_or(Span::LONGEST).0;
    intf::tag_request {
        slot: slot as u32,
        tid,
        domain: domain as u32,
        padding: 0,
        tag: intf::tag { wcet: tag.wcet.0, deadline: tag.deadline.0, period: tag.period.0 },
        wishes: intf::wishes { cap, helpers: wishes.helpers, flags, padding: 0 },
    }
}
