//! Tagging threads by the rules of the configuration file, as they appear.

use std::collections::{BTreeSet, VecDeque};
use std::path::{Path, PathBuf};

use anyhow::Result;
use log::{info, warn};

use super::journal::Origin;
use super::tags::Tags;
use crate::clock::now;
use crate::runtime::bpf::Bpf;
use crate::runtime::config::Config;
use crate::runtime::control::RefusalKind;
use crate::runtime::thread::{self, Thread};
use crate::tag::Tid;
use crate::text::printable;
use crate::time::{Instant, Span};

/// A tracepoint fires just before its change shows in /proc. Waiting also lets a new thread name
/// itself, so that it is looked at once.
const SETTLING: Span = Span::millis(2);

pub struct Rules {
    path: PathBuf,
    config: Config,
    /// Threads to look at, and when. A negative id stands for all the threads of a process.
    pending: VecDeque<(Instant, Vec<Tid>)>,
    dropped_notices: u32,
}

impl Rules {
    pub fn load(path: &Path) -> Result<Self> {
        let config = Config::load(path)?;
        Ok(Self { path: path.into(), config, pending: VecDeque::new(), dropped_notices: 0 })
    }

    pub fn reload(&mut self, tags: &mut Tags, bpf: &Bpf) {
        match Config::load(&self.path) {
            Ok(config) => {
                self.config = config;
                self.apply_to_all(tags, bpf);
                info!("reloaded {}: {} rules", self.path.display(), self.config.len());
            }
            Err(error) => {
                warn!("{}; the old rules stay in force", printable(&format!("{error:#}")))
            }
        }
    }

    pub fn due(&self) -> Option<Instant> {
        self.pending.front().map(|&(due, _)| due)
    }

    /// Takes in the threads that BPF has noticed, and looks at those that have settled.
    pub fn note(&mut self, noticed: Vec<Tid>, tags: &mut Tags, bpf: &Bpf) {
        if !noticed.is_empty() {
            self.pending.push_back((now() + SETTLING, noticed));
        }
        let settled = self.pending.partition_point(|&(due, _)| due <= now());
        let tids: BTreeSet<Tid> =
            self.pending.drain(..settled).flat_map(|(_, tids)| tids).collect();
        if bpf.tables.dropped_notices() != self.dropped_notices {
            self.apply_to_all(tags, bpf);
        } else if !tids.is_empty() {
            let tids = tids
                .into_iter()
                .flat_map(|tid| if tid < 0 { thread::of_process(-tid) } else { vec![tid] });
            self.apply(tids.filter_map(|tid| Thread::open(tid).ok()), tags, bpf);
        }
    }

    pub fn apply_to_all(&mut self, tags: &mut Tags, bpf: &Bpf) {
        self.dropped_notices = bpf.tables.dropped_notices();
        self.apply(thread::all(), tags, bpf);
    }

    /// A tag that someone asked for outranks the rules.
    fn apply(&self, threads: impl Iterator<Item = Thread>, tags: &mut Tags, bpf: &Bpf) {
        tags.refresh(bpf);
        let mut wanted = Vec::new();
        for thread in threads.filter(|thread| !thread.is_kernel_thread()) {
            match (tags.of(thread.tid), self.config.terms_for(&thread)) {
                (Some(held), _) if held.origin != Origin::Rule => {}
                (Some(_), None) => tags.remove(&[thread.tid], bpf),
                (held, Some(tag)) if held.is_none_or(|held| (held.tag, held.wishes) != tag) => {
                    wanted.push((thread, tag))
                }
                _ => {}
            }
        }
        // Only now, so that these can have the room of those that lost their tags.
        for (thread, tag) in wanted {
            if let Err(refusal) = tags.add(vec![thread], tag, Origin::Rule, bpf)
                && refusal.kind != RefusalKind::NoSuchThread
            {
                warn!(
                    "a rule of {} is not applied: {}",
                    self.path.display(),
                    printable(&refusal.message)
                );
            }
        }
    }
}
