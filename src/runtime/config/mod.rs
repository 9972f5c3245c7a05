//! The rules of `--config`, which tag threads as they appear. See docs/config.md.

mod parse;
mod rule;
#[cfg(test)]
mod tests;

use std::path::Path;

use anyhow::Result;

use self::rule::{Candidate, Rule};
use super::thread::Thread;
use crate::error::BadInput;
use crate::tag::{Tag, Wishes};
use crate::workload::{Text, read_text};

pub const MAX_MIB: u64 = 1;
pub const MAX_RULES: usize = 1024;

/// The default has no rules.
#[derive(Debug, Clone, Default)]
pub struct Config {
    rules: Vec<Rule>,
}

impl Config {
    /// Every error is a [`BadInput`] that names the file, and the line if there is one.
    pub fn load(path: &Path) -> Result<Self> {
        let Text { content: text, warning } = read_text(path, MAX_MIB)?;
        if let Some(warning) = warning {
            log::warn!("{}: {warning}", path.display());
        }
        let rules = parse::rules(&text).map_err(|mistake| {
            BadInput(format!("{}, line {}: {}", path.display(), mistake.line(&text), mistake.cause))
        })?;
        Ok(Self { rules })
    }

    /// The tag of the first rule that matches. No rule matches a kernel thread or an exiting one.
    pub fn tag_for(&self, thread: &Thread) -> Option<Tag> {
        self.terms_for(thread).map(|(tag, _)| tag)
    }

    /// The same, with what else that rule asks for.
    pub(crate) fn terms_for(&self, thread: &Thread) -> Option<(Tag, Wishes)> {
        if thread.is_kernel_thread() || thread.is_exiting() {
            return None;
        }
        let candidate = Candidate::new(thread);
        self.rules.iter().find(|rule| rule.matches(&candidate)).map(|rule| (rule.tag, rule.wishes))
    }

    /// The number of rules.
    pub fn len(&self) -> usize {
        self.rules.len()
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }
}
