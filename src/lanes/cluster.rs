//! Finding lanes for a group of threads that share CPUs, while moving as few as may be.

use super::pack::{Fit, Packing};
use super::{Key, Need};

/// Up to this many threads are packed afresh when that would leave the lanes more even.
const MOST_REPACKED: usize = 64;
/// Moving threads can delay a new guarantee, so it must take this much off the fullest lane.
const WORTH_REPACKING: f64 = 0.03;

pub struct Cluster<'a> {
    /// The threads that have a lane, and those that do not.
    pub inside: Vec<(Key, &'a Need)>,
    pub outside: Vec<(Key, &'a Need)>,
}

impl Cluster<'_> {
    /// Gives the cluster's new lanes, and the threads that have none.
    pub fn pack(self, old: Packing) -> (Packing, Vec<Key>) {
        match self.pack_whole(&old) {
            Some(packing) => (packing, Vec::new()),
            None => self.pack_insisting(old),
        }
    }

    fn pack_whole(&self, old: &Packing) -> Option<Packing> {
        let extend = || {
            let mut packing = old.clone();
            let fits = |&(key, need): &(Key, &Need)| packing.add(key, need, Fit::Emptiest, false);
            self.outside.iter().all(fits).then_some(packing)
        };
        let extended = (!self.inside.is_empty()).then(extend).flatten();
        if extended.is_some() && self.inside.len() + self.outside.len() > MOST_REPACKED {
            return extended;
        }
        match (extended, old.afresh(&[&self.inside[..], &self.outside].concat())) {
            (Some(kept), Some(fresh)) if kept.fullest() < fresh.fullest() + WORTH_REPACKING => {
                Some(kept)
            }
            (extended, afresh) => afresh.or(extended),
        }
    }

    /// Not every thread can have a lane, so only those that insist get one. Lanes for some of the
    /// others would make the rest miss more than all of them do with none.
    fn pack_insisting(self, mut packing: Packing) -> (Packing, Vec<Key>) {
        let (mut placed, evicted): (Vec<_>, Vec<_>) =
            self.inside.into_iter().partition(|(_, need)| need.insists);
        let mut left: Vec<Key> = evicted.into_iter().map(|(key, _)| key).collect();
        packing.remove(|key| left.binary_search(&key).is_ok());
        for (key, need) in self.outside {
            placed.push((key, need));
            if need.insists && packing.add(key, need, Fit::Emptiest, true) {
                continue;
            }
            let may_repack = need.insists && placed.len() <= MOST_REPACKED;
            match may_repack.then(|| packing.afresh(&placed)).flatten() {
                Some(fresh) => packing = fresh,
                None => left.extend(placed.pop().map(|(key, _)| key)),
            }
        }
        (packing, left)
    }
}
