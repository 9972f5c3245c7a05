//! Tags and grants as the C core takes them, and its jobs as a [`Machine`] takes them. The user engine
//! and the simulator both leave a thread's books to the core, and decide in Rust.

use crate::cpus::CpuSet;
use crate::policy::allowance::{Grant, Leg};
use crate::policy::{self, Booking, Machine, Progress, Stage, Terms};
use crate::sys::bpf::{Job, intf};
use crate::tag::{Tag, Wishes};
use crate::time::{Instant, Span};

/// A request for slot 0, which the caller completes.
pub fn tag_request(tag: Tag, wishes: &Wishes) -> intf::tag_request {
    let flags = [
        (wishes.trusted, intf::wish_flags_WISH_TRUSTED),
        (wishes.reclaim, intf::wish_flags_WISH_RECLAIM),
        (wishes.overrun_signal, intf::wish_flags_WISH_SIGNAL),
        (wishes.adopt, intf::wish_flags_WISH_ADOPT),
        (wishes.gives_way, intf::wish_flags_WISH_GIVE_WAY),
    ];
    let flags = flags.into_iter().filter_map(|(wished, flag)| wished.then_some(flag)).sum();
    let cap = wishes.allowance.unwrap_or(Span::LONGEST).0;
    intf::tag_request {
        slot: 0,
        tid: 0,
        domain: 0,
        pid: 0,
        tag: intf::tag { wcet: tag.wcet.0, deadline: tag.deadline.0, period: tag.period.0 },
        wishes: intf::wishes { cap, helpers: wishes.helpers, flags, padding: 0 },
    }
}

/// `seat` gives the seat of a lane's home CPU.
pub fn lane_grant(grant: &Grant, seat: impl Fn(usize) -> u32) -> intf::lane_grant {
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

impl Job {
    pub(crate) fn is_linked(&self) -> bool {
        u32::from(self.state) == intf::job_state_JOB_LINKED
    }

    #[inline]
    pub(crate) fn is_ready(&self) -> bool {
        self.is_linked() || u32::from(self.state) == intf::job_state_JOB_WAITING
    }

    /// Whether it has overrun, and its thread is untagged work until its next period.
    #[inline]
    pub(crate) fn is_throttled(&self) -> bool {
        u32::from(self.state) == intf::job_state_JOB_THROTTLED
    }

    pub(crate) fn is_lending(&self) -> bool {
        self.loan.entry != 0
    }

    /// Whether it has overrun, and wishes to outweigh other untagged work meanwhile.
    pub(crate) fn is_reclaiming(&self) -> bool {
        self.is_throttled() && self.wishes.flags & intf::wish_flags_WISH_RECLAIM != 0
    }

    /// Whether the thread waits for the policy, instead of running as untagged work.
    pub(crate) fn is_held(&self) -> bool {
        (u32::from(self.state) == intf::job_state_JOB_PARKED || self.is_ready())
            && self.allowed != 0
    }

    /// Terms are laxities, which both sides must reckon alike even when a job is a hair over its WCET.
    #[inline]
    pub(crate) fn remaining(&self, machine: &Machine) -> Span {
        let remaining = self.budget.remaining;
        Span(if machine.keeps_allowances() { remaining } else { remaining.max(0) })
    }

    #[inline]
    pub(crate) fn terms(&self) -> Terms {
        let terms = &self.terms;
        let booking = (terms.leg_budget != 0).then_some(Booking {
            lane: terms.lane as usize,
            deadline: Instant(terms.lane_deadline),
            reserve: Span(terms.lane_reserve),
        });
        Terms { reserve: Span(terms.reserve), grace: Span(self.booking.grant.period), booking }
    }

    #[inline]
    pub(crate) fn progress(&self) -> Progress {
        let stage = Stage::from_repr(self.stage.into()).unwrap_or_default();
        Progress { stage, in_lane: self.booking.in_lane != 0 }
    }

    /// Queues a ready job in `machine`, in place of any with that id.
    #[inline]
    pub(crate) fn queue_in(
        &self,
        machine: &mut Machine,
        id: usize,
        cpus: CpuSet,
        last_cpu: Option<usize>,
        now: Instant,
    ) {
        let (release, deadline) = (Instant(self.release), Instant(self.deadline));
        let remaining = self.remaining(machine);
        let job = policy::Job { id, release, deadline, remaining, cpus, last_cpu };
        machine.release_on(job, self.terms(), now);
        if self.progress() != Progress::default() {
            machine.set_progress(id, self.progress());
        }
    }
}
