//! Looking again at the threads that have appeared, or changed their name, cgroup, class or user.

use std::collections::{BTreeSet, VecDeque};

use super::rules::Rules;
use super::tags::Tags;
use crate::clock::now;
use crate::runtime::bpf::Bpf;
use crate::runtime::thread::{self, Thread};
use crate::tag::Tid;
use crate::time::{Instant, Span};

/// A tracepoint fires just before its change shows in /proc. Waiting also lets a new thread name
/// itself, so that it is looked at once.
const SETTLING: Span = Span::millis(2);
/// BPF does not see a change of policy that leaves a thread in its class. So the threads that may be
/// adopted are also reviewed when the agent is awake anyway, as it is each second for the patrol.
const REVIEW: Span = Span::millis(500);
/// Nor does it see a change of user. For that the agent wakes, if the patrol has not woken it by then.
const LATEST_REVIEW: Span = Span::millis(1100);

#[derive(Default)]
pub struct Notices {
    /// Threads to look at, and when. A negative id stands for all the threads of a process.
    pending: VecDeque<(Instant, Vec<Tid>)>,
    dropped: u32,
    reviewed: Instant,
}

impl Notices {
    pub fn due(&self, rules: Option<&Rules>) -> Option<Instant> {
        let review =
            rules.is_some_and(Rules::awaits_change).then_some(self.reviewed + LATEST_REVIEW);
        self.pending.front().map(|&(due, _)| due).into_iter().chain(review).min()
    }

    /// Takes in the threads that BPF has noticed, and looks at those that have settled.
    pub fn attend(
        &mut self,
        noticed: Vec<Tid>,
        mut rules: Option<&mut Rules>,
        tags: &mut Tags,
        bpf: &Bpf,
    ) {
        if !noticed.is_empty() {
            self.pending.push_back((now() + SETTLING, noticed));
        }
        let settled = self.pending.partition_point(|&(due, _)| due <= now());
        let tids: BTreeSet<Tid> =
            self.pending.drain(..settled).flat_map(|(_, tids)| tids).collect();
        let mut tids: Vec<Tid> = tids
            .into_iter()
            .flat_map(|tid| if tid < 0 { thread::of_process(-tid) } else { vec![tid] })
            .collect();
        if now() - self.reviewed >= REVIEW {
            self.reviewed = now();
            let all = Vec::from_iter(tags.all().map(|held| held.thread.tid));
            tids.extend(tags.review_classes(&all, bpf));
            tids.extend(rules.iter_mut().flat_map(|rules| rules.changed_hands()));
        }
        let dropped = bpf.tables.dropped_notices();
        match (rules, std::mem::replace(&mut self.dropped, dropped) != dropped) {
            (Some(rules), true) => rules.apply_to_all(tags, bpf),
            (Some(rules), false) if !tids.is_empty() => {
                rules.apply(tids.iter().flat_map(|&tid| Thread::open(tid)), tags, bpf);
            }
            _ => {}
        }
        tags.review_classes(&tids, bpf);
    }
}
