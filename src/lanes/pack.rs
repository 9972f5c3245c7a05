//! Putting threads into lanes.

use itertools::iproduct;
use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_chacha::ChaCha8Rng;

use super::lane::{Lane, Piece, largest};
use super::{Costs, Key, Need};
use crate::cpus::CpuSet;
use crate::time::Span;

/// A split is tried between this many of the emptiest lanes.
const SPLIT_AMONG: usize = 4;
/// Sets up to this size that the usual orders do not pack are tried in other orders too.
const MOST_SHUFFLED: usize = 32;
const SHUFFLES: usize = 24;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fit {
    /// Keeps the lanes even, which leaves the largest allowances.
    Emptiest,
    /// Keeps room in one piece.
    Fullest,
}

#[derive(Debug, Clone)]
pub struct Packing {
    pub costs: Costs,
    pub lanes: Vec<Lane>,
}

impl Packing {
    pub fn new(cpus: CpuSet, costs: Costs) -> Self {
        Self { costs, lanes: cpus.iter().map(Lane::new).collect() }
    }

    /// Takes out the lanes whose homes are `cpus`, until they are put back.
    pub fn take(&mut self, cpus: CpuSet) -> Self {
        let lanes = self.lanes.extract_if(.., |lane| cpus.contains(lane.cpu)).collect();
        Self { costs: self.costs, lanes }
    }

    pub fn put_back(&mut self, part: Self) {
        self.lanes.extend(part.lanes);
        self.lanes.sort_by_key(|lane| lane.cpu);
    }

    pub fn remove(&mut self, leaves: impl Fn(Key) -> bool) {
        self.lanes.iter_mut().for_each(|lane| lane.remove(&leaves, &self.costs));
    }

    pub fn fullest(&self) -> f64 {
        self.lanes.iter().map(|lane| lane.utilisation).fold(0.0, f64::max)
    }

    /// Fresh lanes with all of `needs` in them, if some packing is found.
    pub fn afresh(&self, needs: &[(Key, &Need)]) -> Option<Self> {
        let costs = &self.costs;
        let room = costs.capacity() * self.lanes.len() as f64;
        let total: f64 = needs.iter().map(|(_, need)| need.demand(costs).utilisation()).sum();
        if total > room || !needs.iter().all(|(_, need)| need.fits_alone(costs)) {
            return None;
        }
        let mut order = needs.to_vec();
        // Those with the least choice go first, and among them the densest.
        order.sort_by_cached_key(|(_, need)| {
            (need.cpus.len(), std::cmp::Reverse(need.demand(costs).density().to_bits()))
        });
        let cpus = self.lanes.iter().map(|lane| lane.cpu).collect();
        let attempt = |order: &[(Key, &Need)], fit, splits| {
            let mut packing = Self::new(cpus, *costs);
            order.iter().all(|&(key, need)| packing.add(key, need, fit, splits)).then_some(packing)
        };
        let mut ways = iproduct!([false, true], [Fit::Emptiest, Fit::Fullest]);
        let usual = ways.find_map(|(splits, fit)| attempt(&order, fit, splits));
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        let shuffles = if order.len() <= MOST_SHUFFLED { SHUFFLES } else { 0 };
        usual.or_else(|| {
            (0..shuffles).find_map(|_| {
                order.shuffle(&mut rng);
                attempt(&order, Fit::Fullest, true)
            })
        })
    }

    /// Says whether the thread fits, whole or if `splits` in two pieces.
    pub fn add(&mut self, key: Key, need: &Need, fit: Fit, splits: bool) -> bool {
        let (piece, costs) = (need.piece(key), &self.costs);
        let sign = if fit == Fit::Emptiest { 1.0 } else { -1.0 };
        let mut best: Option<&mut Lane> = None;
        for lane in self.lanes.iter_mut().filter(|lane| need.cpus.contains(lane.cpu)) {
            let is_better =
                best.as_ref().is_none_or(|it| sign * lane.utilisation < sign * it.utilisation);
            if is_better && lane.fits(&piece, costs) {
                best = Some(lane);
            }
        }
        best.map(|lane| lane.add(piece, costs)).is_some()
            || (splits && self.split(piece, need.cpus))
    }

    /// Gives one lane as much as it can run at once on each release, and another the rest. This is
    /// the C=D scheme of Burns and others.
    fn split(&mut self, whole: Piece, cpus: CpuSet) -> bool {
        let costs = self.costs;
        let mut open: Vec<usize> =
            (0..self.lanes.len()).filter(|&index| cpus.contains(self.lanes[index].cpu)).collect();
        open.sort_by(|&a, &b| self.lanes[a].utilisation.total_cmp(&self.lanes[b].utilisation));
        open.truncate(SPLIT_AMONG);
        let cut = |work: Span| {
            let end =
                Span(costs.time_for((work + costs.job).0 as f64).ceil() as i64) + costs.margin;
            let first = Piece { budget: (Span::ZERO, work), window: (Span::ZERO, end), ..whole };
            (
                first,
                Piece { budget: (work, whole.budget.1), window: (end, whole.window.1), ..whole },
            )
        };
        for &one in open.iter().rev() {
            let fits = |work| self.lanes[one].fits(&cut(Span(work)).0, &costs);
            let work = largest(0, whole.budget.1.0 - 1, whole.budget.1.0 >> 8, fits);
            let (first, second) = cut(Span(work));
            let takes_rest =
                |&&other: &&usize| other != one && self.lanes[other].fits(&second, &costs);
            if let Some(&other) = open.iter().filter(|_| work > 0).find(takes_rest) {
                self.lanes[one].add(first, &costs);
                self.lanes[other].add(second, &costs);
                return true;
            }
        }
        false
    }
}
