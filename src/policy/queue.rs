//! The ready queue: a treap in one array, indexed by job id.
//!
//! It allocates only to grow that array. Each node sums up its subtree, which answers the two
//! questions that the rules ask of the whole queue in O(log n): how much work ranks before a given
//! point, and which job is first to have a latest start that has come.

use super::job::{Claim, Standing};
use crate::time::{Instant, Span};

/// Node 0 stands for "no node". Its sums are neutral, which spares a branch at every child.
const NIL: usize = 0;

#[derive(Debug, Clone, Copy)]
struct Node {
    claim: Claim,
    rank: i64,
    /// The subtrees that go before and after this job.
    children: [usize; 2],
    /// The remaining work in the subtree.
    work: Span,
    /// The earliest latest start of a `Normal` job in the subtree.
    soonest: Instant,
}

impl Default for Node {
    fn default() -> Self {
        let (work, soonest) = (Span::ZERO, Instant::NEVER);
        Self { claim: Claim::default(), rank: 0, children: [NIL; 2], work, soonest }
    }
}

impl Node {
    #[inline]
    fn precedes(&self, other: &Self) -> bool {
        let (mine, theirs) = ((self.claim.standing, self.rank), (other.claim.standing, other.rank));
        if mine == theirs {
            self.claim.tie_break() < other.claim.tie_break()
        } else {
            mine < theirs
        }
    }

    #[inline]
    fn own_work(&self) -> Span {
        self.claim.remaining.max(Span::ZERO)
    }

    #[inline]
    fn own_soonest(&self) -> Instant {
        match self.claim.standing {
            Standing::Normal => self.claim.latest_start(),
            _ => Instant::NEVER,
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

#[derive(Debug)]
pub(super) struct Queue {
    /// Job `id` is node `id + 1`.
    nodes: Vec<Node>,
    root: usize,
    len: usize,
}

impl Queue {
    pub fn new() -> Self {
        Self { nodes: vec![Node::default()], root: NIL, len: 0 }
    }

    /// Makes room for the ids below `jobs`.
    pub fn reserve(&mut self, jobs: usize) {
        self.nodes.resize(self.nodes.len().max(jobs + 1), Node::default());
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Adds a job that is not in the queue, and for whose id there is room.
    pub fn insert(&mut self, claim: Claim, rank: i64) {
        let node = claim.id + 1;
        self.nodes[node] = Node { claim, rank, ..Node::default() };
        self.root = self.insert_under(self.root, node);
        self.len += 1;
    }

    /// Takes out a job that is in the queue.
    pub fn remove(&mut self, id: usize) {
        self.root = self.remove_under(self.root, id + 1);
        self.len -= 1;
    }

    #[inline]
    pub fn head(&self) -> Option<&Claim> {
        let (mut head, mut at) = (NIL, self.root);
        while at != NIL {
            (head, at) = (at, self.nodes[at].children[0]);
        }
        self.claim(head)
    }

    /// The job that follows the waiting job `id`.
    pub fn after(&self, id: usize) -> Option<&Claim> {
        let (mut next, mut at) = (NIL, self.root);
        while at != NIL {
            let follows = self.nodes[id + 1].precedes(&self.nodes[at]);
            next = if follows { at } else { next };
            at = self.nodes[at].children[usize::from(!follows)];
        }
        self.claim(next)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Claim> {
        std::iter::successors(self.head(), |job| self.after(job.id))
    }

    /// The remaining work of the jobs that go before a `Normal` job of rank `rank`.
    pub fn work_before(&self, rank: i64) -> Span {
        let (mut work, mut at) = (Span::ZERO, self.root);
        while at != NIL {
            let node = &self.nodes[at];
            let counts = (node.claim.standing, node.rank) < (Standing::Normal, rank);
            if counts {
                work += self.nodes[node.children[0]].work + node.own_work();
            }
            at = node.children[usize::from(counts)];
        }
        work
    }

    /// The earliest latest start of a `Normal` job.
    pub fn soonest(&self) -> Option<Instant> {
        Some(self.nodes[self.root].soonest).filter(|&soonest| soonest != Instant::NEVER)
    }

    /// The first `Normal` job in the queue's order whose latest start is not after `limit`.
    pub fn first_due(&self, limit: Instant) -> Option<&Claim> {
        let mut node = &self.nodes[self.root];
        while node.soonest <= limit && node.soonest != Instant::NEVER {
            let in_front = self.nodes[node.children[0]].soonest <= limit;
            if !in_front && node.own_soonest() <= limit {
                return Some(&node.claim);
            }
            node = &self.nodes[node.children[usize::from(!in_front)]];
        }
        None
    }

    #[inline]
    fn claim(&self, node: usize) -> Option<&Claim> {
        (node != NIL).then(|| &self.nodes[node].claim)
    }

    /// The side of `top` on which `node` belongs.
    #[inline]
    fn side(&self, top: usize, node: usize) -> usize {
        usize::from(self.nodes[top].precedes(&self.nodes[node]))
    }

    /// Hangs `child` on one side of `top`, and sums `top` up again.
    #[inline]
    fn link(&mut self, top: usize, side: usize, child: usize) -> usize {
        self.nodes[top].children[side] = child;
        let node = &self.nodes[top];
        let [before, after] = node.children.map(|child| &self.nodes[child]);
        let work = before.work + node.own_work() + after.work;
        let soonest = before.soonest.min(node.own_soonest()).min(after.soonest);
        (self.nodes[top].work, self.nodes[top].soonest) = (work, soonest);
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
        let (mut queue, mut list) = (Queue::new(), Vec::<(i64, Claim)>::new());
        queue.reserve(60);
        for _ in 0..3000 {
            let id = rng.random_range(0..60);
            let mut small = || rng.random_range(0..12);
            if let Some(index) = list.iter().position(|(_, job)| job.id == id) {
                list.remove(index);
                queue.remove(id);
            } else {
                let standings = [Standing::Urgent, Standing::Normal, Standing::Lost];
                let standing = standings[small() as usize % 3];
                let (release, deadline) = (Instant(small()), Instant(small()));
                let job = Claim { id, standing, release, deadline, remaining: Span(small()) };
                let rank = small();
                list.push((rank, job));
                queue.insert(job, rank);
            }
            list.sort_by_key(|(rank, job)| (job.standing, *rank, job.tie_break()));
            assert!(queue.iter().eq(list.iter().map(|(_, job)| job)));

            let point = small();
            let before = list.iter().filter(|(r, j)| (j.standing, *r) < (Standing::Normal, point));
            assert_eq!(queue.work_before(point), before.map(|(_, job)| job.remaining).sum());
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
        let mut queue = Queue::new();
        queue.reserve(8192);
        (0..8192).for_each(|id| queue.insert(Claim { id, ..Claim::default() }, 0));
        assert!(depth(&queue, queue.root) <= 3 * 13);
    }
}
