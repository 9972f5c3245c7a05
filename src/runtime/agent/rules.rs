//! Tagging threads by the rules of the configuration file, as they appear.

use std::path::{Path, PathBuf};

use anyhow::Result;
use log::{info, warn};

use super::journal::Origin;
use super::tags::Tags;
use crate::runtime::bpf::Bpf;
use crate::runtime::config::Config;
use crate::runtime::control::RefusalKind;
use crate::runtime::thread::{self, Thread};
use crate::text::printable;

pub struct Rules {
    path: PathBuf,
    config: Config,
}

impl Rules {
    pub fn load(path: &Path) -> Result<Self> {
        Ok(Self { path: path.into(), config: Config::load(path)? })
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

    pub fn apply_to_all(&self, tags: &mut Tags, bpf: &Bpf) {
        self.apply(thread::all(), tags, bpf);
    }

    /// A tag that someone asked for outranks the rules.
    pub fn apply(&self, threads: impl Iterator<Item = Thread>, tags: &mut Tags, bpf: &Bpf) {
        tags.refresh(bpf);
        let mut wanted = Vec::new();
        for thread in threads.filter(|thread| !thread.is_kernel_thread()) {
            let former = tags.adopted_from(thread.tid);
            match (tags.of(thread.tid), self.config.terms_for(&thread, former)) {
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
                warn!(
                    "a rule of {} is not applied: {}",
                    self.path.display(),
                    printable(&refusal.message)
                );
            }
        }
    }
}
