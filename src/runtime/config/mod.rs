//! The rules of `--config`, which tag threads as they appear. See docs/config.md.

mod forecast;
mod parse;
mod rule;
#[cfg(test)]
mod tests;

use std::path::Path;

use anyhow::Result;

pub(crate) use self::forecast::{ADOPT_KEY, Fate, Forecast};
use self::rule::{Candidate, Rule};
use super::adoption::HigherClass;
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
        self.terms_for(thread, None).map(|(tag, _)| tag)
    }

    /// The same, with what else that rule asks for. `former` is the class from which it was adopted.
    pub(crate) fn terms_for(
        &self,
        thread: &Thread,
        former: Option<HigherClass>,
    ) -> Option<(Tag, Wishes)> {
        let rule = &self.rules[self.matching(thread, former).next()?];
        Some((rule.tag, rule.wishes))
    }

    /// The indices of the rules that match.
    fn matching(
        &self,
        thread: &Thread,
        former: Option<HigherClass>,
    ) -> impl Iterator<Item = usize> {
        let count = if thread.is_kernel_thread() || thread.is_exiting() { 0 } else { self.len() };
        let candidate = Candidate::new(thread, former);
        (0..count).filter(move |&index| self.rules[index].matches(&candidate))
    }

    /// The number of rules.
    pub fn len(&self) -> usize {
        self.rules.len()
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }
}
