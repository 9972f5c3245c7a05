//! The ready queue: a treap in one array, indexed by job id.
//!
//! It allocates only to grow that array. Each node knows when the first job in its subtree is due
//! for a promotion, so the rules find that job in O(log n).

use smart_default::SmartDefault;

use super::job::{Claim, Standing};
use crate::time::{Instant, Span};

/// Node 0 stands for "no node". It is never due, which spares a branch at every child.
const NIL: usize = 0;

/// A job's place in a queue.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Key {
    pub tier: u8,
    pub rank: i64,
    /// When it is due for a promotion, or [`Instant::NEVER`].
    pub due: Instant,
}

impl Key {
    /// By standing and then `rank`. A `Normal` job is due at zero laxity.
    pub fn by_standing(job: &Claim, rank: i64, margin: Span) -> Self {
        let is_normal = job.standing == Standing::Normal;
        let due = if is_normal { job.latest_start() - margin } else { Instant::NEVER };
        Self { tier: job.standing as u8, rank, due }
    }
}

#[derive(Debug, Clone, Copy, SmartDefault)]
struct Node {
    claim: Claim,
    key: Key,
    /// The subtrees that go before and after this job.
    #[default([NIL; 2])]
    children: [usize; 2],
    /// The earliest `due` in the subtree.
    #[default(Instant::NEVER)]
    soonest: Instant,
}

impl Node {
    #[inline]
    fn precedes(&self, other: &Self) -> bool {
        let (mine, theirs) = ((self.key.tier, self.key.rank), (other.key.tier, other.key.rank));
        if mine == theirs {
            self.claim.tie_break() < other.claim.tie_break()
        } else {
            mine < theirs
        }
    }
}

/// A node's place in the heap order. It looks random, so the tree's expected depth is O(log n).
#[inline]
fn priority(node: usize) -> u64 {
    const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
    let spread = (node as u64).wrapping_mul(GOLDEN_RATIO);
    (spread ^ (spread >> 32)).wrapping_mul(GOLDEN_RATIO)
}

/// Several queues may share the nodes, as the lanes do. All but `*_in` work on the first.
#[derive(Debug)]
pub(super) struct Queue {
    /// Job `id` is node `id + 1`.
    nodes: Vec<Node>,
    roots: Vec<usize>,
    len: usize,
}

impl Queue {
    pub fn new(queues: usize) -> Self {
        Self { nodes: vec![Node::default()], roots: vec![NIL; queues], len: 0 }
    }

    /// Makes room for the ids below `jobs`.
    pub fn reserve(&mut self, jobs: usize) {
        self.nodes.resize(self.nodes.len().max(jobs + 1), Node::default());
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Adds a job that is not in the queue, and for whose id there is room.
    pub fn insert_in(&mut self, queue: usize, claim: Claim, key: Key) {
        let node = claim.id + 1;
        self.nodes[node] = Node { claim, key, ..Node::default() };
        self.roots[queue] = self.insert_under(self.roots[queue], node);
        self.len += 1;
    }

    /// Takes out a job that is in the queue.
    pub fn remove_in(&mut self, queue: usize, id: usize) {
        self.roots[queue] = self.remove_under(self.roots[queue], id + 1);
        self.len -= 1;
    }

    #[inline]
    pub fn head_in(&self, queue: usize) -> Option<&Claim> {
        self.first_where(queue, |_| true)
    }

    #[inline]
    pub fn head(&self) -> Option<&Claim> {
        self.head_in(0)
    }

    /// The first job in `tier`, or in a later one.
    pub fn first_in_tier(&self, tier: u8) -> Option<&Claim> {
        self.first_where(0, |node| node.key.tier >= tier)
    }

    /// The job that follows the waiting job `id`.
    pub fn after(&self, id: usize) -> Option<&Claim> {
        self.first_where(0, |node| self.nodes[id + 1].precedes(node))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Claim> {
        std::iter::successors(self.head(), |job| self.after(job.id))
    }

    /// When the next job is due.
    pub fn soonest(&self) -> Option<Instant> {
        Some(self.nodes[self.roots[0]].soonest).filter(|&soonest| soonest != Instant::NEVER)
    }

    /// The first job in the queue's order that is due by `limit`.
    pub fn first_due(&self, limit: Instant) -> Option<&Claim> {
        let mut node = &self.nodes[self.roots[0]];
        while node.soonest <= limit && node.soonest != Instant::NEVER {
            let in_front = self.nodes[node.children[0]].soonest <= limit;
            if !in_front && node.key.due <= limit {
                return Some(&node.claim);
            }
            node = &self.nodes[node.children[usize::from(!in_front)]];
        }
        None
    }

    /// The first job in `queue` for which `holds`. It must hold for all the later ones too.
    #[inline]
    fn first_where(&self, queue: usize, holds: impl Fn(&Node) -> bool) -> Option<&Claim> {
        let (mut first, mut at) = (NIL, self.roots[queue]);
        while at != NIL {
            let counts = holds(&self.nodes[at]);
            first = if counts { at } else { first };
            at = self.nodes[at].children[usize::from(!counts)];
        }
        (first != NIL).then(|| &self.nodes[first].claim)
    }

    /// The side of `top` on which `node` belongs.
    #[inline]
    fn side(&self, top: usize, node: usize) -> usize {
        usize::from(self.nodes[top].precedes(&self.nodes[node]))
    }

    /// Hangs `child` on one side of `top`, and brings `top`'s `soonest` up to date.
    #[inline]
    fn link(&mut self, top: usize, side: usize, child: usize) -> usize {
        self.nodes[top].children[side] = child;
        let node = &self.nodes[top];
        let [before, after] = node.children.map(|child| &self.nodes[child]);
        self.nodes[top].soonest = before.soonest.min(node.key.due).min(after.soonest);
        top
    }

    fn insert_under(&mut self, top: usize, node: usize) -> usize {
        if top == NIL {
            return self.link(node, 0, NIL);
        }
        let side = self.side(top, node);
        let child = self.insert_under(self.nodes[top].children[side], node);
        if child != node || priority(node) < priority(top) {
            return self.link(top, side, child);
        }
        self.link(top, side, self.nodes[node].children[1 - side]);
        self.link(node, 1 - side, top)
    }

    fn remove_under(&mut self, top: usize, node: usize) -> usize {
        if top == node {
            let [before, after] = self.nodes[node].children;
            return self.merge(before, after);
        }
        let side = self.side(top, node);
        let child = self.remove_under(self.nodes[top].children[side], node);
        self.link(top, side, child)
    }

    fn merge(&mut self, before: usize, after: usize) -> usize {
        if before == NIL || after == NIL {
            before.max(after)
        } else if priority(before) > priority(after) {
            let rest = self.merge(self.nodes[before].children[1], after);
            self.link(before, 1, rest)
        } else {
            let rest = self.merge(before, self.nodes[after].children[0]);
            self.link(after, 0, rest)
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    #[test]
    fn answers_as_a_sorted_list_does() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let (mut queue, mut list) = (Queue::new(1), Vec::<(i64, Claim)>::new());
        queue.reserve(60);
        for _ in 0..3000 {
            let id = rng.random_range(0..60);
            let mut small = || rng.random_range(0..12);
            if let Some(index) = list.iter().position(|(_, job)| job.id == id) {
                list.remove(index);
                queue.remove_in(0, id);
            } else {
                let standings = [Standing::Urgent, Standing::Normal, Standing::Lost];
                let standing = standings[small() as usize % 3];
                let (release, deadline) = (Instant(small()), Instant(small()));
                let job = Claim { id, standing, release, deadline, remaining: Span(small()) };
                let rank = small();
                list.push((rank, job));
                queue.insert_in(0, job, Key::by_standing(&job, rank, Span::ZERO));
            }
            list.sort_by_key(|(rank, job)| (job.standing, *rank, job.tie_break()));
            assert!(queue.iter().eq(list.iter().map(|(_, job)| job)));

            let point = small();
            let mut normal = queue.iter().filter(|job| job.standing == Standing::Normal);
            let limit = Instant(point - 11);
            assert_eq!(queue.first_due(limit), normal.find(|job| job.latest_start() <= limit));
        }
    }

    #[test]
    fn stays_shallow_when_jobs_arrive_in_order() {
        fn depth(queue: &Queue, node: usize) -> usize {
            let [before, after] = queue.nodes[node].children;
            if node == NIL { 0 } else { 1 + depth(queue, before).max(depth(queue, after)) }
        }
        let mut queue = Queue::new(1);
        queue.reserve(8192);
        (0..8192)
            .for_each(|id| queue.insert_in(0, Claim { id, ..Claim::default() }, Key::default()));
        assert!(depth(&queue, queue.roots[0]) <= 3 * 13);
    }
}
