//! One lane: what fits in it, and how much allowance each of its pieces can have.

use super::demand::{Demand, MOST_EXACT};
use super::{Costs, Key};
use crate::time::Span;

/// A lane gives every piece the same fraction of its laxity, in this many steps. Coarse steps spare a new
/// thread's neighbours a change. A small lane hands out the rest shortest period first, since those jobs
/// cause most of the preemptions.
const FRACTIONS: i64 = 32;
/// An allowance is found to within its laxity divided by this.
const PRECISION: i64 = 256;

/// A thread's jobs, or one leg of them.
#[derive(Debug, Clone, Copy)]
pub struct Piece {
    pub owner: Key,
    /// Where in each job the piece begins and ends, in CPU time.
    pub budget: (Span, Span),
    /// The same by the clock, from the job's release.
    pub window: (Span, Span),
    pub period: Span,
    /// From the start of its window.
    pub allowance: Span,
}

impl Piece {
    pub fn demand(&self, costs: &Costs) -> Demand {
        let work = self.budget.1 - self.budget.0 + costs.job;
        let deadline = self.window.1 - self.window.0 - costs.margin;
        Demand { work: work.0, deadline: deadline.0, period: self.period.0 }
    }
}

#[derive(Debug, Clone)]
pub struct Lane {
    /// Its home.
    pub cpu: usize,
    pub pieces: Vec<Piece>,
    pub utilisation: f64,
    pub density: f64,
    /// Whether the allowances suit the pieces.
    settled: bool,
}

impl Lane {
    pub fn new(cpu: usize) -> Self {
        Self { cpu, pieces: Vec::new(), utilisation: 0.0, density: 0.0, settled: true }
    }

    pub fn fits(&self, piece: &Piece, costs: &Costs) -> bool {
        let new = piece.demand(costs);
        if self.density + new.density() <= costs.capacity() {
            return true;
        }
        if self.pieces.len() >= MOST_EXACT
            || self.utilisation + new.utilisation() > costs.capacity()
        {
            return false;
        }
        let mut demands = [new; MOST_EXACT];
        demands.iter_mut().zip(&self.pieces).for_each(|(to, piece)| *to = piece.demand(costs));
        costs.carries(&demands[..=self.pieces.len()])
    }

    pub fn add(&mut self, piece: Piece, costs: &Costs) {
        let demand = piece.demand(costs);
        self.utilisation += demand.utilisation();
        self.density += demand.density();
        self.pieces.push(piece);
        self.settled = false;
    }

    pub fn remove(&mut self, leaves: impl Fn(Key) -> bool, costs: &Costs) {
        if self.pieces.iter().any(|piece| leaves(piece.owner)) {
            let old = std::mem::replace(self, Self::new(self.cpu));
            let staying = old.pieces.into_iter().filter(|piece| !leaves(piece.owner));
            staying.for_each(|piece| self.add(piece, costs));
        }
    }

    /// Gives each piece as much allowance as the lane can prove.
    pub fn settle(&mut self, costs: &Costs) {
        if std::mem::replace(&mut self.settled, true) {
            return;
        }
        self.pieces.sort_by_key(|piece| (piece.period, piece.owner));
        let plain: Vec<Demand> = self.pieces.iter().map(|piece| piece.demand(costs)).collect();
        let is_small = plain.len() <= MOST_EXACT;
        let passes = |demands: &[Demand]| match is_small {
            true => costs.carries(demands),
            false => demands.iter().map(Demand::density).sum::<f64>() <= costs.capacity(),
        };
        let scaled = |parts, whole| Vec::from_iter(plain.iter().map(|it| spend(it, parts, whole)));
        let common = largest(0, FRACTIONS, 1, |parts| passes(&scaled(parts, FRACTIONS)));
        let mut demands = scaled(common, FRACTIONS);
        for index in (0..plain.len()).filter(|_| is_small) {
            let Demand { work, deadline, .. } = demands[index];
            let more = largest(0, deadline - work, (deadline - work) / PRECISION, |more| {
                demands[index].deadline = deadline - more;
                passes(&demands)
            });
            demands[index].deadline = deadline - more;
        }
        for ((piece, before), after) in self.pieces.iter_mut().zip(plain).zip(demands) {
            piece.allowance = Span(before.deadline - after.deadline);
        }
    }
}

/// `demand` once it has spent `parts / whole` of its laxity.
pub fn spend(demand: &Demand, parts: i64, whole: i64) -> Demand {
    let spent = i128::from(demand.deadline - demand.work) * i128::from(parts) / i128::from(whole);
    Demand { deadline: demand.deadline - spent as i64, ..*demand }
}

/// The largest number up to `high`, within `precision`, for which `holds`. It is taken to at `low`.
pub fn largest(
    mut low: i64,
    mut high: i64,
    precision: i64,
    mut holds: impl FnMut(i64) -> bool,
) -> i64 {
    if high <= low || holds(high) {
        return high.max(low);
    }
    while high - low > precision.max(1) {
        let middle = low + (high - low) / 2;
        *(if holds(middle) { &mut low } else { &mut high }) = middle;
    }
    low
}
