//! The set of tagged threads. Each change to it reaches the BPF half, the lanes, the adoptions and the
//! journal together.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeBounds;

use log::{debug, info};

use super::held::Held;
use super::placement::place;
use super::planner::Planner;
use super::vetting;
use crate::admission::Admit;
use crate::cpus::CpuSet;
use crate::runtime::Settings;
use crate::runtime::adoption::{Adoptions, HigherClass, Place};
use crate::runtime::bpf::{Bpf, MAX_TAGS};
use crate::runtime::control::{Accepted, Refusal, TaggedThread};
use crate::runtime::journal::{Follower, JOURNAL, Journal, Line, Origin};
use crate::runtime::thread::{Thread, set_timer_slack};
use crate::tag::{Tag, Tid, Wishes};
use crate::text::printable;
use crate::time::Span;

pub struct Tags {
    held: BTreeMap<Tid, Held>,
    journal: Journal,
    adoptions: Adoptions,
    admit: Admit,
    planner: Planner,
    /// The most allowance that any thread has.
    cap: Option<Span>,
}

impl Tags {
    /// The tags that an earlier agent left, for threads that still live. Rules tag theirs anew.
    pub fn recover(settings: &Settings) -> Self {
        let living = |line: &Line| {
            let thread = Thread::find(line.tid, line.start_time)?;
            (line.origin != Origin::Rule)
                .then_some((line.tid, Held::new(thread, line.tag?, line.wishes, line.origin)))
        };
        let mut left = Follower::default();
        Self {
            held: left.tags().into_iter().flat_map(BTreeMap::values).filter_map(living).collect(),
            journal: Journal::at(JOURNAL),
            adoptions: Adoptions::default(),
            admit: settings.admit,
            planner: Planner::new(settings),
            cap: settings.allowance,
        }
    }

    /// Gives a newly loaded BPF half every tag. They were admitted once, so none is refused now.
    pub fn install(&mut self, bpf: &Bpf) {
        self.held.retain(|_, held| held.thread.is_alive());
        self.planner.begin(bpf);
        let mut all: Vec<&mut Held> = self.held.values_mut().collect();
        all.iter_mut().for_each(|held| held.cpus = held.thread.affinity().unwrap_or_default());
        let has_cpu = |held: &Held| !(held.cpus & bpf.layout.real_time).is_empty();
        // The others run as untagged work, in any domain, until their affinity changes.
        all.sort_by_key(|held| !has_cpu(held));
        let new: Vec<&Held> =
            all.iter().map(|held| &**held).take_while(|held| has_cpu(held)).collect();
        let by = |admit| place(std::iter::empty(), &new, admit, &self.planner, bpf);
        let insists = new.iter().any(|held| held.wishes.guarantee) && bpf.keeps_allowances;
        let admit = if insists { Admit::Guaranteed } else { Admit::All };
        let placement = by(admit).or_else(|_| by(Admit::All));
        let domains = placement.map(|placement| placement.domains).unwrap_or_default();
        for (index, held) in all.into_iter().enumerate() {
            (held.domain, held.granted) = (domains.get(index).copied().unwrap_or(0), None);
            let _ = held.take_slot(index + 1, true, self.cap, bpf);
        }
        self.held.retain(|_, held| held.slot != 0);
        if !self.held.is_empty() {
            info!("{} threads have their tags again", self.held.len());
        }
        self.planner.reconcile(&mut self.held, bpf);
        self.record(&[]);
        self.review_classes(&Vec::from_iter(self.held.keys().copied()), bpf);
    }

    /// CPUs have come or gone. A thread that has one left in its domain goes on with its job.
    pub fn follow_cpus(&mut self, bpf: &Bpf) {
        self.refresh(bpf);
        self.planner.begin(bpf);
        let domains: Vec<CpuSet> = bpf.layout.real_time_domains().collect();
        let mut counts = vec![0; domains.len()];
        self.held.retain(|_, held| {
            let stays = bpf.reseat(held.slot);
            held.cpus = held.thread.affinity().unwrap_or(held.cpus);
            (held.domain, held.granted) = (bpf.tables.job_domain(held.slot) as usize, None);
            // The kernel itself finds a thread that has no CPU left another, and we hear of that.
            if stays || (held.cpus & bpf.online).is_empty() {
                return true;
            }
            let usable = (0..domains.len()).filter(|&id| !(held.cpus & domains[id]).is_empty());
            held.domain = usable.min_by_key(|&id| counts[id]).unwrap_or(held.domain);
            counts[held.domain] += 1;
            held.earlier = held.counts(bpf);
            bpf.untag(held.slot, held.thread.tid);
            let given = held.take_slot(held.slot, false, self.cap, bpf);
            given.inspect_err(|_| self.adoptions.give_back(held.thread.tid)).is_ok()
        });
        self.planner.reconcile(&mut self.held, bpf);
    }

    /// The BPF half is about to be unloaded.
    pub fn uninstall(&mut self, bpf: &Bpf) {
        self.refresh(bpf);
        self.adoptions.give_all_back();
        for held in self.held.values_mut() {
            (held.earlier, held.slot) = (held.counts(bpf), 0);
        }
    }

    /// Catches up with BPF, which frees the slot of a thread that exits, and sees a thread take
    /// its leader's id in an exec.
    pub fn refresh(&mut self, bpf: &Bpf) {
        let count = self.held.len();
        for (tid, _) in self.held.extract_if(.., |_, held| !bpf.is_tagged(held.slot)) {
            self.adoptions.forget(tid);
        }
        let mut changed = self.held.len() < count;
        let renumbered = |&tid: &Tid, held: &mut Held| bpf.tables.job_tid(held.slot) != tid;
        for (old, mut held) in self.held.extract_if(.., renumbered).collect::<Vec<_>>() {
            let tid = bpf.tables.job_tid(held.slot);
            held.thread = Thread::open(tid).unwrap_or(held.thread);
            self.adoptions.renumber(old, &held.thread);
            let line = held.line();
            self.held.insert(tid, held);
            self.record(&[line]);
            changed = true;
        }
        if changed {
            self.planner.reconcile(&mut self.held, bpf);
        }
    }

    /// The same, once the threads `moved` have changed their affinity, and perhaps their domain.
    pub fn follow(&mut self, moved: &[Tid], bpf: &Bpf) {
        self.refresh(bpf);
        for tid in moved {
            let Some(held) = self.held.get_mut(tid) else { continue };
            held.cpus = held.thread.affinity().unwrap_or(held.cpus);
            held.domain = bpf.tables.job_domain(held.slot) as usize;
            // A move to another domain takes its grant away, even if it has since come back.
            held.granted = held.granted.filter(|_| bpf.tables.admitted_seats(held.slot) != 0);
        }
        self.planner.reconcile(&mut self.held, bpf);
    }

    /// Adopts those of `tids` that wish it and have taken a higher class. Returns those that have
    /// given up the class that they were owed.
    pub fn review_classes(&mut self, tids: &[Tid], bpf: &Bpf) -> Vec<Tid> {
        if tids.iter().any(|tid| self.held.get(tid).is_some_and(|held| held.wishes.adopt)) {
            self.refresh(bpf);
        }
        let willing = tids.iter().filter_map(|tid| self.held.get(tid)).filter(|it| it.wishes.adopt);
        willing.filter(|held| self.adoptions.review(&held.thread)).map(|it| it.thread.tid).collect()
    }

    pub fn bequeath(&self, tid: Tid, heir: Tid) {
        self.adoptions.bequeath(tid, heir);
    }

    pub fn adopted_from(&self, tid: Tid) -> Option<HigherClass> {
        self.of(tid).and_then(|_| self.adoptions.owed(tid, Place::of(tid)))
    }

    pub fn of(&self, tid: Tid) -> Option<&Held> {
        self.held.get(&tid)
    }

    pub fn all(&self) -> impl Iterator<Item = &Held> {
        self.held.values()
    }

    /// Tags `threads`, which are in order of id, or none of them.
    pub fn add(
        &mut self,
        threads: Vec<Thread>,
        (tag, wishes): (Tag, Wishes),
        origin: Origin,
        bpf: &Bpf,
    ) -> Result<Accepted, Refusal> {
        let hold = |thread: Thread| {
            // A new tag must not cost a thread the class that it is owed.
            let adopt = wishes.adopt || self.of(thread.tid).is_some_and(|held| held.wishes.adopt);
            Held::new(thread, tag, Wishes { adopt, ..wishes }, origin)
        };
        let new: Vec<Held> = threads.into_iter().map(hold).collect();
        let fresh = new.iter().filter(|new| !self.held.contains_key(&new.thread.tid)).count();
        vetting::check_guarantee(wishes, &self.planner, bpf)?;
        new.iter().try_for_each(|new| vetting::check_kind(new, &self.adoptions))?;
        vetting::check_count(self.held.len(), fresh)?;
        vetting::check_adoption(wishes, &mut self.adoptions)?;
        let stays = |held: &&Held| {
            new.binary_search_by_key(&held.thread.tid, |new| new.thread.tid).is_err()
        };
        let all = Vec::from_iter(&new);
        let admit = if wishes.guarantee { Admit::Guaranteed } else { self.admit };
        let placement = place(self.all().filter(stays), &all, admit, &self.planner, bpf)?;
        if !bpf.keeps_allowances && self.admit != Admit::All {
            let doubt = placement.warning.clone().map(|warning| || warning);
            let domain = placement.domains.first().copied().unwrap_or_default();
            self.planner.note_verdict(domain, doubt, bpf);
        }

        // A slot that BPF has freed is not ours to give until its thread has been forgotten here.
        let taken = BTreeSet::from_iter(self.all().filter(|_| fresh > 0).map(|held| held.slot));
        let mut free = (1..=MAX_TAGS).filter(|slot| !taken.contains(slot));
        let (mut lines, mut failure) = (Vec::new(), None);
        for (mut held, domain) in new.into_iter().zip(placement.domains) {
            let tid = held.thread.tid;
            held.domain = domain;
            let old = self.held.remove(&tid).map(|old| held.succeed(old, bpf));
            let slot = old.or_else(|| free.next()).unwrap_or_default();
            match held.take_slot(slot, old.is_none(), self.cap, bpf) {
                Ok(()) => {
                    lines.push(held.line());
                    self.held.insert(tid, held);
                }
                Err(error) => {
                    self.adoptions.give_back(tid);
                    failure = Some(vetting::failure_to_tag(tid, &error));
                }
            }
        }
        self.planner.reconcile(&mut self.held, bpf);
        self.record(&lines);
        // Only now, so that a thread goes straight from its class to its first job.
        self.review_classes(&Vec::from_iter(lines.iter().map(|line| line.tid)), bpf);
        let is_above =
            |line: &&Line| line.wishes.adopt && Place::of(line.tid).higher_class().is_some();
        let unadopted = lines.iter().find(is_above).map(|Line { tid, .. }| {
            format!("thread {tid} is tagged but not yet adopted; the scheduler's log says why")
        });
        let tagged = lines.iter().filter_map(|line| self.of(line.tid));
        let guarantee = tagged.map(|held| held.guarantee(bpf)).min().unwrap_or_default();
        // One that exits in the midst of several is as if it had exited just after.
        let accepted = Accepted { warning: unadopted.or(placement.warning), guarantee };
        failure.filter(|_| lines.is_empty()).map_or(Ok(accepted), Err)
    }

    pub fn remove(&mut self, tids: &[Tid], bpf: &Bpf) {
        let mut lines = Vec::new();
        for held in tids.iter().filter_map(|tid| self.held.remove(tid)) {
            debug!("untagged {} ({})", printable(&held.thread.name), held.thread.tid);
            self.adoptions.give_back(held.thread.tid);
            bpf.untag(held.slot, held.thread.tid);
            let _ = set_timer_slack(held.thread.tid, 0);
            lines.push(Line { tag: None, ..held.line() });
        }
        self.planner.reconcile(&mut self.held, bpf);
        self.record(&lines);
    }

    pub fn list(&self, tids: impl RangeBounds<Tid>, bpf: &Bpf) -> Vec<TaggedThread> {
        self.held.range(tids).map(|(_, held)| held.describe(&self.adoptions, bpf)).collect()
    }

    fn record(&mut self, changes: &[Line]) {
        self.journal.record(changes, self.held.values().map(Held::line));
    }
}
