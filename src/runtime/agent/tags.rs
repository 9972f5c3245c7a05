//! The tagged threads: which slot of the BPF half's table each has, and who tagged it.

use std::collections::BTreeMap;
use std::io;

use log::{debug, info, warn};

use super::RUN_FOLDER;
use super::journal::{Journal, Line, Origin};
use super::placement::{place, platform};
use crate::admission::{Admit, Platform};
use crate::runtime::Settings;
use crate::runtime::bpf::{Bpf, MAX_TAGS};
use crate::runtime::control::{Refusal, RefusalKind, TaggedThread};
use crate::runtime::thread::{Thread, set_timer_slack};
use crate::sys::bpf::Counts;
use crate::tag::{Tag, Tid};
use crate::text::printable;

pub struct Held {
    pub thread: Thread,
    pub tag: Tag,
    pub origin: Origin,
    /// 0 while the BPF half is not loaded.
    pub slot: usize,
    /// From before the last reload.
    earlier: Counts,
}

pub struct Tags {
    held: BTreeMap<Tid, Held>,
    journal: Journal,
    platform: Platform,
    admit: Admit,
}

impl Held {
    fn new(thread: Thread, tag: Tag, origin: Origin) -> Self {
        Self { thread, tag, origin, slot: 0, earlier: Counts::default() }
    }

    fn line(&self) -> Line {
        let Thread { tid, start_time, .. } = self.thread;
        Line { tid, start_time, tag: Some(self.tag), origin: self.origin }
    }

    fn counts(&self, bpf: &Bpf) -> Counts {
        let mut counts = bpf.tables.job(self.slot).counts;
        counts.jobs += self.earlier.jobs;
        counts.missed += self.earlier.missed;
        counts.overruns += self.earlier.overruns;
        counts.preemptions += self.earlier.preemptions;
        counts
    }
}

impl Tags {
    /// The tags that an earlier agent left, for threads that still live. Rules tag theirs anew.
    pub fn recover(settings: &Settings) -> Self {
        let journal = Journal::at(format!("{RUN_FOLDER}/tags"));
        let living = |line: Line| {
            let thread = Thread::open(line.tid)
                .ok()
                .filter(|thread| thread.start_time == line.start_time)?;
            (line.origin != Origin::Rule)
                .then_some((line.tid, Held::new(thread, line.tag?, line.origin)))
        };
        let held = journal.read().into_iter().filter_map(living).collect();
        Self { held, journal, platform: platform(settings), admit: settings.admit }
    }

    /// Gives a newly loaded BPF half every tag. They were admitted once, so none is refused now.
    pub fn install(&mut self, bpf: &Bpf) {
        self.held.retain(|_, held| held.thread.is_alive());
        let mut all: Vec<&mut Held> = self.held.values_mut().collect();
        let has_cpu = |held: &Held| {
            held.thread.affinity().is_ok_and(|cpus| !(cpus & bpf.layout.real_time).is_empty())
        };
        // The others run as untagged work, in any domain, until their affinity changes.
        all.sort_by_cached_key(|held| !has_cpu(held));
        let placeable = all.iter().take_while(|held| has_cpu(held));
        let new: Vec<(&Thread, Tag)> = placeable.map(|held| (&held.thread, held.tag)).collect();
        let placement = place(std::iter::empty(), &new, (self.platform, Admit::All), bpf);
        let domains = placement.map(|placement| placement.domains).unwrap_or_default();
        for (index, held) in all.into_iter().enumerate() {
            let _ = give_slot(held, index + 1, domains.get(index).copied().unwrap_or(0), bpf);
        }
        self.held.retain(|_, held| held.slot != 0);
        if !self.held.is_empty() {
            info!("{} threads have their tags again", self.held.len());
        }
        self.record(&[]);
    }

    /// The BPF half is about to be unloaded.
    pub fn uninstall(&mut self, bpf: &Bpf) {
        self.refresh(bpf);
        for held in self.held.values_mut() {
            (held.earlier, held.slot) = (held.counts(bpf), 0);
        }
    }

    /// Catches up with BPF, which frees the slot of a thread that exits, and sees a thread take
    /// its leader's id in an exec.
    pub fn refresh(&mut self, bpf: &Bpf) {
        self.held.retain(|_, held| bpf.is_tagged(held.slot));
        let renumbered = |&tid: &Tid, held: &mut Held| bpf.tables.job_tid(held.slot) != tid;
        for (_, mut held) in self.held.extract_if(.., renumbered).collect::<Vec<_>>() {
            let tid = bpf.tables.job_tid(held.slot);
            held.thread = Thread::open(tid).unwrap_or(held.thread);
            let line = held.line();
            self.held.insert(tid, held);
            self.record(&[line]);
        }
    }

    pub fn of(&self, tid: Tid) -> Option<&Held> {
        self.held.get(&tid)
    }

    pub fn all(&self) -> impl Iterator<Item = &Held> {
        self.held.values()
    }

    /// Tags `threads`, which are in order of id, or none of them. Returns admission's warning.
    pub fn add(
        &mut self,
        threads: Vec<Thread>,
        tag: Tag,
        origin: Origin,
        bpf: &Bpf,
    ) -> Result<Option<String>, Refusal> {
        threads.iter().try_for_each(check_kind)?;
        let fresh = threads.iter().filter(|thread| !self.held.contains_key(&thread.tid)).count();
        if self.held.len() + fresh > MAX_TAGS {
            let message = format!(
                "{} threads are tagged, and {fresh} more would pass the limit of {MAX_TAGS}; untag some",
                self.held.len()
            );
            return Err(Refusal { kind: RefusalKind::Busy, message });
        }
        let stays =
            |held: &&Held| threads.binary_search_by_key(&held.thread.tid, |new| new.tid).is_err();
        let new: Vec<(&Thread, Tag)> = threads.iter().map(|thread| (thread, tag)).collect();
        let placement = place(self.all().filter(stays), &new, (self.platform, self.admit), bpf)?;
        if let Some(warning) = &placement.warning {
            warn!("deadlines are unproven: {}", printable(warning));
        }

        let mut free = (1..=MAX_TAGS).filter(|&slot| !bpf.is_tagged(slot));
        let (mut lines, mut failure) = (Vec::new(), None);
        for (thread, domain) in threads.into_iter().zip(placement.domains) {
            let tid = thread.tid;
            let mut held = Held::new(thread, tag, origin);
            let old = self.held.remove(&tid).map(|old| make_way(old, &mut held, domain, bpf));
            match give_slot(&mut held, old.or_else(|| free.next()).unwrap_or_default(), domain, bpf)
            {
                Ok(()) => {
                    lines.push(held.line());
                    self.held.insert(tid, held);
                }
                Err(error) => failure = Some(refusal(tid, &error)),
            }
        }
        self.record(&lines);
        // One that exits in the midst of several is as if it had exited just after.
        failure.filter(|_| lines.is_empty()).map_or(Ok(placement.warning), Err)
    }

    pub fn remove(&mut self, tids: &[Tid], bpf: &Bpf) {
        let mut lines = Vec::new();
        for held in tids.iter().filter_map(|tid| self.held.remove(tid)) {
            debug!("untagged {} ({})", printable(&held.thread.name), held.thread.tid);
            let _ = bpf.untag(held.slot);
            let _ = set_timer_slack(held.thread.tid, 0);
            lines.push(Line { tag: None, ..held.line() });
        }
        self.record(&lines);
    }

    pub fn describe(&self, tid: Tid, bpf: &Bpf) -> Option<TaggedThread> {
        let held = self.of(tid)?;
        let name =
            Thread::open(tid).map_or_else(|_| held.thread.name.clone(), |thread| thread.name);
        let job = bpf.tables.job(held.slot);
        let cpus = bpf.layout.cpus(job.domain as usize, job.allowed);
        let Counts { jobs, missed, overruns, preemptions, .. } = held.counts(bpf);
        Some(TaggedThread { tid, name, tag: held.tag, cpus, jobs, missed, overruns, preemptions })
    }

    pub fn list(&self, bpf: &Bpf) -> Vec<TaggedThread> {
        self.held.keys().filter_map(|&tid| self.describe(tid, bpf)).collect()
    }

    fn record(&mut self, changes: &[Line]) {
        self.journal
            .record(changes, self.held.len(), || self.held.values().map(Held::line).collect());
    }
}

/// Readies a thread's slot for its new tag, and returns it. A slot belongs to one domain.
fn make_way(old: Held, new: &mut Held, domain: usize, bpf: &Bpf) -> usize {
    new.earlier = old.earlier;
    if bpf.tables.job(old.slot).domain as usize != domain {
        new.earlier = old.counts(bpf);
        let _ = bpf.untag(old.slot);
    }
    old.slot
}

fn give_slot(held: &mut Held, slot: usize, domain: usize, bpf: &Bpf) -> io::Result<()> {
    let Held { thread, tag, .. } = &*held;
    if let Err(error) = bpf.tag(slot, thread.tid, domain, *tag) {
        // A thread that is found to be exiting may have got the slot first.
        let _ = bpf.untag(slot);
        return Err(error);
    }
    // SCHED_DEADLINE threads have none.
    let _ = set_timer_slack(thread.tid, 1);
    let Tag { wcet, deadline, period } = tag;
    debug!("tagged {} ({}) with {wcet}/{deadline}/{period}", printable(&thread.name), thread.tid);
    held.slot = slot;
    Ok(())
}

fn check_kind(thread: &Thread) -> Result<(), Refusal> {
    let tid = thread.tid;
    let message = match thread.real_time_class() {
        _ if thread.is_kernel_thread() => {
            format!("thread {tid} is the kernel's own; tag a program's thread")
        }
        Some(class) => format!(
            "thread {tid} is {class}, which is outside sched_ext; make it ordinary first, with `chrt --other -p 0 {tid}`"
        ),
        None => return Ok(()),
    };
    Err(Refusal { kind: RefusalKind::Invalid, message })
}

pub fn no_such_thread(tid: Tid) -> Refusal {
    let message = format!("no such thread: {tid}; `ps -eLo tid,comm` lists the threads' ids");
    Refusal { kind: RefusalKind::NoSuchThread, message }
}

fn refusal(tid: Tid, error: &io::Error) -> Refusal {
    match error.raw_os_error() {
        Some(libc::ESRCH) => no_such_thread(tid),
        _ => Refusal {
            kind: RefusalKind::Busy,
            message: format!("cannot tag thread {tid}: {error}"),
        },
    }
}
