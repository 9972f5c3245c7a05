//! Whether a network can carry all that its source offers, and if not, where it is too narrow.

use petgraph::algo::dinics;
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::visit::{Dfs, EdgeRef, Walker};

pub struct Network(DiGraph<(), u64>);

impl Default for Network {
    fn default() -> Self {
        Self(DiGraph::from_edges([(Self::SOURCE as u32, Self::SINK as u32, 0)]))
    }
}

impl Network {
    pub const SOURCE: usize = 0;
    pub const SINK: usize = 1;

    pub fn add_node(&mut self) -> usize {
        self.0.add_node(()).index()
    }

    pub fn connect(&mut self, from: usize, to: usize, capacity: i64) {
        self.0.add_edge(NodeIndex::new(from), NodeIndex::new(to), capacity.max(0) as u64);
    }

    /// The nodes on the source's side of the least cut: those to which it could send more, by using
    /// spare capacity or taking flow back. There are none if the greatest flow takes all that it offers.
    pub fn congested(&self) -> Vec<usize> {
        let source = NodeIndex::new(Self::SOURCE);
        let (_, flows) = dinics(&self.0, source, NodeIndex::new(Self::SINK));
        let mut residual = self.0.filter_map(
            |_, ()| Some(()),
            |edge, &capacity| (flows[edge.index()] < capacity).then_some(()),
        );
        let used = self.0.edge_references().filter(|edge| flows[edge.id().index()] > 0);
        residual.extend_with_edges(used.map(|edge| (edge.target(), edge.source())));
        Dfs::new(&residual, source).iter(&residual).skip(1).map(NodeIndex::index).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_cut_holds_what_is_reached_by_taking_flow_back() {
        let network = |offered| {
            let mut network = Network::default();
            let [narrow, wide, shared, own, apart] = [(); 5].map(|()| network.add_node());
            for (node, capacity) in [(narrow, offered), (wide, 1), (apart, 1)] {
                network.connect(Network::SOURCE, node, capacity);
            }
            for (from, to) in [(narrow, shared), (narrow, own), (wide, shared)] {
                network.connect(from, to, i64::MAX);
            }
            for node in [shared, own, apart] {
                network.connect(node, Network::SINK, 2);
            }
            network
        };
        assert!(network(3).congested().is_empty());
        let mut congested = network(4).congested();
        congested.sort_unstable();
        assert_eq!(congested, [2, 3, 4, 5]);
    }
}
