//! Lanes for a table's one-off jobs, whose times are known, so that only those that overlap add up.
//!
//! EDF keeps a lane's deadlines if at no instant the densities of its streams, and of the one-off
//! jobs whose windows hold that instant, add up to more than the lane.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::demand::Demand;
use super::lane::{largest, spend};
use super::pack::Packing;
use super::{Key, Need};
use crate::time::{Instant, Span};

const FRACTIONS: i64 = 32;

/// Gives each job a lane, and all in a lane the same fraction of their laxity. Returns each job's
/// home CPU and allowance, or changes nothing if some job does not fit.
pub fn book(
    packing: &mut Packing,
    mut jobs: Vec<(Key, Instant, Need)>,
) -> Option<Vec<(Key, usize, Span)>> {
    let costs = packing.costs;
    jobs.sort_by_key(|&(key, release, _)| (release, key));
    let mut sweeps: Vec<Sweep> =
        packing.lanes.iter().map(|lane| Sweep::above(lane.density)).collect();
    let mut booked = vec![Vec::new(); sweeps.len()];
    for (key, release, need) in jobs {
        let demand = need.demand(&costs);
        let open = (0..sweeps.len()).filter(|&index| need.cpus.contains(packing.lanes[index].cpu));
        let densities = open.map(|index| (sweeps[index].density_at(release), index));
        let (_, index) = densities.min_by(|a, b| a.0.total_cmp(&b.0))?;
        if sweeps[index].add(release, release + need.deadline, &demand) > costs.capacity() {
            return None;
        }
        booked[index].push((key, release, need.deadline, demand));
    }
    let mut found = Vec::new();
    for (lane, jobs) in packing.lanes.iter_mut().zip(booked).filter(|(_, jobs)| !jobs.is_empty()) {
        let passes = |parts| {
            let streams = lane.pieces.iter().map(|it| spend(&it.demand(&costs), parts, FRACTIONS));
            let mut sweep = Sweep::above(streams.map(|stream| stream.density()).sum());
            jobs.iter().all(|&(_, release, deadline, demand)| {
                let demand = spend(&demand, parts, FRACTIONS);
                sweep.add(release, release + deadline, &demand) <= costs.capacity()
            })
        };
        let parts = largest(0, FRACTIONS, 1, passes);
        let allowance = |it: Demand| Span(it.deadline - spend(&it, parts, FRACTIONS).deadline);
        lane.pieces.iter_mut().for_each(|piece| piece.allowance = allowance(piece.demand(&costs)));
        found.extend(jobs.iter().map(|&(key, .., demand)| (key, lane.cpu, allowance(demand))));
    }
    Some(found)
}

/// A lane's density, as time moves on.
struct Sweep {
    density: f64,
    /// When each job's window ends, and the bits of its density.
    open: BinaryHeap<Reverse<(Instant, u64)>>,
}

impl Sweep {
    fn above(density: f64) -> Self {
        Self { density, open: BinaryHeap::new() }
    }

    fn density_at(&mut self, time: Instant) -> f64 {
        while let Some(&Reverse((_, bits))) = self.open.peek().filter(|first| first.0.0 <= time) {
            self.density -= f64::from_bits(bits);
            self.open.pop();
        }
        self.density
    }

    /// Gives the density with a job that lasts from `start` to `end`.
    fn add(&mut self, start: Instant, end: Instant, demand: &Demand) -> f64 {
        self.density = self.density_at(start) + demand.density();
        self.open.push(Reverse((end, demand.density().to_bits())));
        self.density
    }
}
