//! Each job's terms under `llzl-plus`: what its thread has earned, and its place in the lanes.
//! The kernel's counterpart is src/bpf/core/allowance.h.

use super::engine::Engine;
use crate::policy::allowance::{Conduct, Grant, Position};
use crate::policy::{Progress, Terms};
use crate::time::{Instant, Span};

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Pace {
    pub grant: Grant,
    /// The user's limit on the allowance.
    pub cap: Option<Span>,
    /// It has the whole allowance from its first job.
    pub is_trusted: bool,
    pub conduct: Conduct,
    allowance: Span,
    /// The last release, and the one that the lanes go by.
    releases: Option<(Instant, Instant)>,
    /// That second release of the last job that entered a lane, and when the job left it.
    claimed: Option<(Instant, Instant)>,
    /// How long the job has run since its release.
    pub spent: Span,
    /// What the job has needed so far that its tag does not say.
    pub need: Span,
    /// How long the jobs that it wakes may take.
    pub downstream: Span,
}

impl Pace {
    /// How much longer the job may run before its next leg, if it has one.
    #[inline]
    pub fn leg_left(&self) -> Option<Span> {
        self.grant.legs[1]?;
        Some(self.grant.legs[0]?.budget - self.spent).filter(|&left| left > Span::ZERO)
    }

    pub fn is_between_legs(&self) -> bool {
        matches!(self.grant.legs, [Some(first), Some(_)] if first.budget == self.spent)
    }
}

impl Engine<'_> {
    /// The terms of a job that is released at `release`, `upstream` after the head of its chain.
    #[inline]
    pub(super) fn first_terms(&mut self, id: usize, release: Instant, upstream: Span) -> Terms {
        let (thread, task) = (&self.threads[id], &self.tasks[id]);
        let laxity = thread.deadline - release - thread.budget - self.machine.margin();
        let Pace { grant, claimed, releases, .. } = self.paces[id];
        let remembers = |&(_, left): &(Instant, Instant)| {
            grant.legs.iter().flatten().any(|leg| self.lanes_busy_since[leg.lane] <= left)
        };
        let booked =
            claimed.filter(remembers).map_or(release, |(last, _)| release.max(last + grant.period));
        let pace = &mut self.paces[id];
        if let Some((last, _)) = releases {
            let off_grid = release - last - task.period.unwrap_or_default();
            let jitter =
                if off_grid * 2 < grant.period { off_grid.max(-off_grid) } else { Span::ZERO };
            pace.conduct.learn(pace.need + pace.downstream + jitter.max(upstream));
        }
        let earned = if pace.is_trusted { laxity } else { pace.conduct.allowance(laxity) };
        pace.allowance = earned.min(grant.limit).min(pace.cap.unwrap_or(Span::LONGEST));
        (pace.releases, pace.spent, pace.need) = (Some((release, booked)), Span::ZERO, Span::ZERO);
        self.resumed_terms(id)
    }

    /// The terms of a job that may have been out of sight, in a wait or behind its thread's last job.
    /// Its lanes owe it nothing for that time.
    #[inline]
    pub(super) fn resumed_terms(&mut self, id: usize) -> Terms {
        let pace = &mut self.paces[id];
        if let (Some(leg), Some((_, booked))) = (pace.grant.leg(pace.spent), &mut pace.releases) {
            *booked = (self.now - leg.allowance - pace.spent).max(*booked);
        }
        self.terms(id)
    }

    #[inline]
    pub(super) fn terms(&self, id: usize) -> Terms {
        let (thread, Pace { releases, spent, allowance, grant, .. }) =
            (&self.threads[id], &self.paces[id]);
        let (release, booked) = releases.unwrap_or_default();
        let latest_start = thread.deadline - thread.budget;
        Position { release, booked, latest_start, spent: *spent }.terms(*allowance, grant)
    }

    /// The running job has come to its second leg.
    pub(super) fn change_leg(&mut self, id: usize) {
        self.leave_lane(id);
        self.machine.set_terms(id, self.terms(id));
        self.note_quiet_lanes(id);
        self.machine.promote(id, self.now);
        self.note_terms(id);
    }

    /// Keeps track of the lanes, and traces the job's terms, which have changed or been reached.
    #[inline]
    pub(super) fn note_terms(&mut self, id: usize) {
        let terms = self.machine.terms(id).unwrap_or_default();
        let progress @ Progress { in_lane, .. } = self.machine.progress(id).unwrap_or_default();
        if let Some(booking) = terms.booking.filter(|_| in_lane) {
            let since = &mut self.lanes_busy_since[booking.lane];
            *since = self.now.min(*since);
        }
        if let Some(tracer) = &mut self.tracer {
            tracer.terms(self.now, id, terms, progress);
        }
    }

    /// The job is about to leave its lane, if it is in one.
    #[inline]
    pub(super) fn leave_lane(&mut self, id: usize) {
        if self.machine.progress(id).is_some_and(|progress| progress.in_lane) {
            let pace = &mut self.paces[id];
            pace.claimed = pace.releases.map(|(_, booked)| (booked, self.now));
        }
    }

    /// The job has left the machine, which may leave its lanes quiet.
    #[inline]
    pub(super) fn note_quiet_lanes(&mut self, id: usize) {
        for leg in self.paces[id].grant.legs.iter().flatten() {
            if !self.machine.lane_is_busy(leg.lane) {
                self.lanes_busy_since[leg.lane] = Instant::NEVER;
            }
        }
    }
}
