//! A machine's part in holding jobs to their [`Terms`]: their stages, and who is in which lane.

use super::machine::{Machine, Slot};
use super::queue::Key;
use super::terms::{Progress, Stage, Terms};
use crate::time::Instant;

impl Machine {
    /// See [`Rules::keeps_allowances`](super::Rules::keeps_allowances).
    pub fn keeps_allowances(&self) -> bool {
        self.staged
    }

    pub(crate) fn terms(&self, id: usize) -> Option<Terms> {
        self.slot(id).map(|slot| slot.terms)
    }

    pub(crate) fn progress(&self, id: usize) -> Option<Progress> {
        self.slot(id).map(|slot| slot.progress)
    }

    /// Gives a job other terms. It keeps its stage, and leaves its lane until it is next promoted.
    pub(crate) fn set_terms(&mut self, id: usize, terms: Terms) {
        if self.slot(id).is_some() {
            self.leave_lane(id);
            let terms = self.honoured(terms);
            self.amend(id, |slot| slot.terms = terms);
        }
    }

    /// Puts a job where another scheduler has it.
    pub(crate) fn set_progress(&mut self, id: usize, progress: Progress) {
        let Some(slot) = self.slot(id) else { return };
        let (claim, booking) = (slot.claim, slot.terms.booking.filter(|_| progress.in_lane));
        self.leave_lane(id);
        if let Some(booking) = booking {
            let key = Key { tier: 0, rank: booking.deadline.0, due: Instant::NEVER };
            self.lanes.insert_in(booking.lane, claim, key);
            self.busy_lanes.insert(booking.lane);
        }
        self.amend(id, |slot| {
            slot.progress = Progress { in_lane: booking.is_some(), ..progress };
            slot.claim.standing = progress.standing();
        });
    }

    /// The entitled jobs, waiting or running, in the order of their lanes.
    #[inline]
    pub(crate) fn entitled(&self) -> impl Iterator<Item = usize> {
        self.busy_lanes.iter().filter_map(|lane| Some(self.lanes.head_in(lane)?.id))
    }

    #[inline]
    pub(crate) fn is_entitled(&self, id: usize) -> bool {
        let in_lane = self.slot(id).filter(|slot| slot.progress.in_lane);
        let booking = in_lane.and_then(|slot| slot.terms.booking);
        booking.and_then(|booking| self.lanes.head_in(booking.lane)).is_some_and(|job| job.id == id)
    }

    /// Rule 5: whether a job that has spent its allowance would be entitled in place of another, if it
    /// entered its lane early. Entering early never harms the proof.
    #[inline]
    pub(super) fn goes_ahead_in_lane(&self, id: usize) -> bool {
        let Slot { progress, terms, .. } = &self.slots[id];
        let may_enter = !progress.in_lane && progress.stage != Stage::Patient;
        terms.booking.filter(|_| may_enter).is_some_and(|mine| {
            let first =
                self.lanes.head_in(mine.lane).and_then(|job| self.slots[job.id].terms.booking);
            first.is_some_and(|first| mine.deadline < first.deadline)
        })
    }

    /// Moves a job on as far as its laxity has fallen. Says whether there is such a job.
    pub(super) fn promote(&mut self, id: usize, now: Instant) -> bool {
        let Some(slot) = self.slot(id) else { return false };
        let laxity = slot.claim_at(now).laxity(now);
        let mut progress = slot.progress.at(laxity, &slot.terms, self.margin);
        // A promotion that is due is no more than that. Rule 5 comes only when nothing else helps.
        progress.in_lane |= progress == slot.progress && self.goes_ahead_in_lane(id);
        self.set_progress(id, progress);
        true
    }

    #[inline]
    pub(super) fn leave_lane(&mut self, id: usize) {
        let slot = &mut self.slots[id];
        if std::mem::take(&mut slot.progress.in_lane)
            && let Some(booking) = slot.terms.booking
        {
            self.lanes.remove_in(booking.lane, id);
            if self.lanes.head_in(booking.lane).is_none() {
                self.busy_lanes.remove(booking.lane);
            }
        }
    }

    /// `terms` without a booking in a lane that the machine lacks.
    #[inline]
    pub(super) fn honoured(&self, terms: Terms) -> Terms {
        Terms { booking: terms.booking.filter(|booking| self.cpus.contains(booking.lane)), ..terms }
    }
}
