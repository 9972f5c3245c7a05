//! One tagged thread, and its slot in the BPF half's table.

use std::io;

use log::debug;

use crate::cpus::CpuSet;
use crate::lanes::Need;
use crate::misses::Misses;
use crate::policy::allowance::Grant;
use crate::runtime::adoption::{Adoptions, Place};
use crate::runtime::bpf::Bpf;
use crate::runtime::control::{Guarantee, TaggedThread};
use crate::runtime::journal::{Line, Origin};
use crate::runtime::thread::{Thread, set_timer_slack};
use crate::sys::bpf::Counts;
use crate::tag::{Tag, Wishes};
use crate::text::printable;
use crate::time::{Instant, Span};
use crate::workload::Task;

pub struct Held {
    pub thread: Thread,
    pub tag: Tag,
    pub wishes: Wishes,
    pub origin: Origin,
    /// Its affinity, and its domain, when last seen.
    pub cpus: CpuSet,
    pub domain: usize,
    pub granted: Option<Granted>,
    /// 0 while the BPF half is not loaded.
    pub slot: usize,
    /// From before the last reload.
    pub earlier: Counts,
}

/// What the BPF half was last told of a thread.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Granted {
    pub grant: Grant,
    pub domain: usize,
    pub need: Need,
    /// The domain's edition from which the grant is in force.
    pub edition: u32,
}

impl Held {
    pub fn new(thread: Thread, tag: Tag, wishes: Wishes, origin: Origin) -> Self {
        let cpus = thread.affinity().unwrap_or(CpuSet::ALL);
        let (domain, granted, slot, earlier) = (0, None, 0, Counts::default());
        Self { thread, tag, wishes, origin, cpus, domain, granted, slot, earlier }
    }

    pub fn line(&self) -> Line {
        let Thread { tid, start_time, .. } = self.thread;
        Line { tid, start_time, tag: Some(self.tag), wishes: self.wishes, origin: self.origin }
    }

    pub fn guarantee(&self, bpf: &Bpf) -> Guarantee {
        match self.granted.filter(|granted| granted.grant.is_guaranteed()) {
            None => Guarantee::None,
            Some(it) if bpf.tables.edition(it.domain) < it.edition => Guarantee::Pending,
            Some(_) => Guarantee::InForce,
        }
    }

    pub fn counts(&self, bpf: &Bpf) -> Counts {
        let mut counts = bpf.tables.job(self.slot).counts;
        counts.jobs += self.earlier.jobs;
        counts.missed += self.earlier.missed;
        counts.unclear += self.earlier.unclear;
        counts.overruns += self.earlier.overruns;
        counts.preemptions += self.earlier.preemptions;
        counts
    }

    /// What it needs of a domain whose real-time CPUs are `domain`.
    pub fn need(&self, domain: CpuSet) -> Need {
        let Tag { wcet, deadline, period } = self.tag;
        Need { wcet, deadline, period, cpus: self.cpus & domain, insists: self.wishes.guarantee }
    }

    pub fn task(&self, cpus: Option<CpuSet>) -> Task {
        Task::of_thread(&self.thread.name, self.thread.tid, self.tag, cpus)
    }

    /// Readies the slot of the thread's `old` tag for this one, and returns it. A slot belongs to one domain.
    pub fn succeed(&mut self, old: Self, bpf: &Bpf) -> usize {
        (self.earlier, self.granted) = (old.earlier, old.granted);
        if bpf.tables.job_domain(old.slot) as usize != self.domain {
            (self.earlier, self.granted) = (old.counts(bpf), None);
            bpf.untag(old.slot, old.thread.tid);
        }
        old.slot
    }

    /// `cap` is the most allowance that any thread has.
    pub fn take_slot(
        &mut self,
        slot: usize,
        is_new: bool,
        cap: Option<Span>,
        bpf: &Bpf,
    ) -> io::Result<()> {
        let Self { thread, tag, wishes, domain, .. } = &*self;
        let allowance = [wishes.allowance, cap].into_iter().flatten().min();
        // Its program was written for another class than SCHED_DEADLINE.
        let gives_way = self.origin == Origin::Rule || (wishes.adopt && wishes.helpers[0] == 0);
        let wishes = Wishes { allowance, gives_way, ..*wishes };
        if let Err(error) = bpf.tag(slot, thread.tid, *domain, *tag, &wishes) {
            // A thread that is found to be exiting may have got the slot first.
            bpf.untag(slot, thread.tid);
            return Err(error);
        }
        if is_new {
            // SCHED_DEADLINE threads have none.
            let _ = set_timer_slack(thread.tid, 1);
        }
        let Tag { wcet, deadline, period } = tag;
        debug!(
            "tagged {} ({}) with {wcet}/{deadline}/{period}",
            printable(&thread.name),
            thread.tid
        );
        // BPF tells of any later change.
        (self.slot, self.cpus) = (slot, thread.affinity().unwrap_or(self.cpus));
        Ok(())
    }

    pub fn describe(&self, adoptions: &Adoptions, bpf: &Bpf) -> TaggedThread {
        let (tid, name) = (self.thread.tid, self.thread.current_name());
        let job = bpf.tables.job(self.slot);
        let seats = if job.loan.entry == 0 { job.allowed } else { job.loan.own_seats };
        let Counts { jobs, missed, unclear, overruns, preemptions, .. } = self.counts(bpf);
        let place = Place::of(tid);
        let higher_class = place.higher_class();
        TaggedThread {
            tid,
            name,
            tag: self.tag,
            cpus: bpf.layout.cpus(job.domain as usize, seats),
            jobs,
            missed: Misses { sure: missed, unclear },
            overruns,
            preemptions,
            wishes: Wishes { helpers: [0; 2], ..self.wishes },
            allowance: bpf.keeps_allowances.then_some(Span(job.conduct.allowance)),
            guarantee: higher_class.map_or(self.guarantee(bpf), |_| Guarantee::None),
            job_deadline: Instant(job.deadline),
            job_remaining: Span(job.budget.granted - job.budget.used).max(Span::ZERO),
            by_rule: self.origin == Origin::Rule,
            adopted_from: adoptions.owed(tid, place),
            higher_class,
        }
    }
}

/// The threads that may run as jobs, as each domain's tasks.
pub fn tasks_by_domain<'a>(threads: impl Iterator<Item = &'a Held>, bpf: &Bpf) -> Vec<Vec<Task>> {
    let domains: Vec<CpuSet> = bpf.layout.real_time_domains().collect();
    let mut tasks = vec![Vec::new(); domains.len()];
    for held in threads {
        let cpus = held.cpus & domains[held.domain];
        if !cpus.is_empty() {
            tasks[held.domain].push(held.task((cpus != domains[held.domain]).then_some(cpus)));
        }
    }
    tasks
}
