//! Maximum flow by Dinic's method, in whole numbers.

use std::collections::VecDeque;

const UNREACHED: usize = usize::MAX;

struct Edge {
    to: usize,
    spare: i64,
}

pub struct Network {
    /// Edge `e ^ 1` is the reverse of edge `e`.
    edges: Vec<Edge>,
    outgoing: Vec<Vec<usize>>,
    /// Each node's distance from the source, along edges with spare capacity.
    levels: Vec<usize>,
}

impl Default for Network {
    fn default() -> Self {
        Self { edges: Vec::new(), outgoing: vec![Vec::new(); 2], levels: Vec::new() }
    }
}

impl Network {
    pub const SOURCE: usize = 0;
    pub const SINK: usize = 1;

    pub fn add_node(&mut self) -> usize {
        self.outgoing.push(Vec::new());
        self.outgoing.len() - 1
    }

    pub fn connect(&mut self, from: usize, to: usize, capacity: i64) {
        for (from, to, spare) in [(from, to, capacity), (to, from, 0)] {
            self.outgoing[from].push(self.edges.len());
            self.edges.push(Edge { to, spare });
        }
    }

    /// Sends as much as it can, and says whether that fills every edge from the source.
    pub fn saturates(&mut self) -> bool {
        while self.find_levels() {
            let mut tried = vec![0; self.outgoing.len()];
            while self.push(Self::SOURCE, i64::MAX, &mut tried) > 0 {}
        }
        self.outgoing[Self::SOURCE].iter().all(|&edge| self.edges[edge].spare == 0)
    }

    /// After [`Self::saturates`]: whether `node` is on the source's side of the least cut.
    pub fn is_congested(&self, node: usize) -> bool {
        self.levels[node] != UNREACHED
    }

    /// Whether the sink can still be reached.
    fn find_levels(&mut self) -> bool {
        self.levels = vec![UNREACHED; self.outgoing.len()];
        self.levels[Self::SOURCE] = 0;
        let mut queue = VecDeque::from([Self::SOURCE]);
        while let Some(node) = queue.pop_front() {
            for &edge in &self.outgoing[node] {
                let Edge { to, spare } = self.edges[edge];
                if spare > 0 && self.levels[to] == UNREACHED {
                    self.levels[to] = self.levels[node] + 1;
                    queue.push_back(to);
                }
            }
        }
        self.levels[Self::SINK] != UNREACHED
    }

    /// Sends up to `limit` along one shortest path. `tried` counts each node's dead edges.
    fn push(&mut self, node: usize, limit: i64, tried: &mut [usize]) -> i64 {
        if node == Self::SINK {
            return limit;
        }
        while let Some(&edge) = self.outgoing[node].get(tried[node]) {
            let Edge { to, spare } = self.edges[edge];
            if spare > 0 && self.levels[to] == self.levels[node] + 1 {
                let sent = self.push(to, limit.min(spare), tried);
                if sent > 0 {
                    self.edges[edge].spare -= sent;
                    self.edges[edge ^ 1].spare += sent;
                    return sent;
                }
            }
            tried[node] += 1;
        }
        0
    }
}
