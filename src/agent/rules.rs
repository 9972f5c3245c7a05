//! Tagging threads by the rules of the configuration file, as they appear.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::Result;
use log::{info, warn};

use super::ration::Ration;
use super::tags::Tags;
use crate::rules::{Config, Owner, PassedOver, Ruling};
use crate::runtime::bpf::Bpf;
use crate::runtime::control::RefusalKind;
use crate::runtime::journal::Origin;
use crate::runtime::thread::{self, Thread};
use crate::tag::Tid;
use crate::text::printable;

pub struct Rules {
    path: PathBuf,
    config: Config,
    /// Root's threads that a rule describes. No tracepoint tells when one becomes another user's.
    roots: BTreeMap<Tid, (Thread, Owner)>,
    /// Apart, so that strangers' threads cannot hide a refusal.
    passed_over: Ration,
    refused: Ration,
}

impl Rules {
    pub fn load(path: &Path) -> Result<Self> {
        let (roots, passed_over, refused) = Default::default();
        Ok(Self { path: path.into(), config: Config::load(path)?, roots, passed_over, refused })
    }

    pub fn reload(&mut self, tags: &mut Tags, bpf: &Bpf) {
        match Self::load(&self.path) {
            Ok(rules) => {
                *self = rules;
                self.apply_to_all(tags, bpf);
                info!("reloaded {}: {} rules", self.path.display(), self.config.count());
            }
            Err(error) => {
                warn!("{}; the old rules stay in force", printable(&format!("{error:#}")))
            }
        }
    }

    /// Whether [`Rules::changed_hands`] may come to give any.
    pub fn awaits_change(&self) -> bool {
        !self.roots.is_empty()
    }

    /// The threads that were root's when the rules were last applied to them, and have changed or gone.
    pub fn changed_hands(&mut self) -> impl Iterator<Item = Tid> {
        self.roots.extract_if(.., |_, (thread, owner)| Owner::of(thread) != *owner).map(|it| it.0)
    }

    pub fn apply_to_all(&mut self, tags: &mut Tags, bpf: &Bpf) {
        self.apply(thread::all(), tags, bpf);
    }

    /// A tag that someone asked for outranks the rules.
    pub fn apply(&mut self, threads: impl Iterator<Item = Thread>, tags: &mut Tags, bpf: &Bpf) {
        tags.refresh(bpf);
        let mut wanted = Vec::new();
        for thread in threads.filter(|thread| !thread.is_kernel_thread()) {
            let Ruling { terms, passed_over, owner, .. } =
                self.config.judge(&thread, tags.adopted_from(thread.tid));
            match owner {
                Some(root @ Owner::Root { .. }) => {
                    self.roots.insert(thread.tid, (thread.clone(), root))
                }
                _ => self.roots.remove(&thread.tid),
            };
            if let Some(PassedOver { line, cause, .. }) = passed_over.filter(|_| thread.is_alive())
            {
                let (path, Thread { tid, name, .. }) = (self.path.display(), &thread);
                let line = format!("{path}, line {line}: {tid} ({name}) is passed over: {cause}");
                self.passed_over.warn(&line);
            }
            match (tags.of(thread.tid), terms) {
                (Some(held), _) if held.origin != Origin::Rule => {}
                (Some(_), None) => tags.remove(&[thread.tid], bpf),
                // It fares as it would have, had this rule been there from the start.
                (Some(held), Some(tag)) if held.wishes.adopt && !tag.1.adopt => {
                    tags.remove(&[thread.tid], bpf);
                    wanted.extend(thread.with_current_policy().map(|thread| (thread, tag)));
                }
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
                let path = self.path.display();
                self.refused.warn(&format!("a rule of {path} is not applied: {}", refusal.message));
            }
        }
    }
}
