//! The rules of `--config`, which tag threads as they appear. See docs/config.md.

mod forecast;
mod parse;
mod rule;
#[cfg(test)]
mod tests;
mod users;

use std::path::Path;

use anyhow::Result;

pub(crate) use self::forecast::{ADOPT_KEY, Fate, Forecast};
use self::rule::{Candidate, Rule};
pub(crate) use self::users::Owner;
use self::users::Users;
use crate::error::BadInput;
use crate::runtime::adoption::HigherClass;
use crate::runtime::thread::Thread;
use crate::tag::{Tag, Wishes};
use crate::workload::{Text, read_text};

const MAX_MIB: u64 = 1;
pub(crate) const MAX_RULES: usize = 1024;

#[derive(Debug, Clone)]
pub struct Config {
    rules: Vec<Rule>,
}

/// What the rules make of one thread.
pub(crate) struct Ruling {
    /// The indices of the rules that match. The first counts.
    matching: Vec<usize>,
    /// The tag of that rule, and what else it asks for.
    pub terms: Option<(Tag, Wishes)>,
    pub passed_over: Option<PassedOver>,
    /// `None` if it does not matter whose the thread is.
    pub owner: Option<Owner>,
}

/// A rule would have tagged a thread, had it been another user's.
pub(crate) struct PassedOver {
    index: usize,
    /// Where the rule begins.
    pub line: usize,
    pub cause: String,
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

    /// No rule matches a kernel thread or an exiting one. `former` is the class from which the thread was adopted.
    pub(crate) fn judge(&self, thread: &Thread, former: Option<HigherClass>) -> Ruling {
        let count = if thread.is_kernel_thread() || thread.is_exiting() { 0 } else { self.count() };
        let candidate = Candidate::new(thread, former);
        let described = (0..count).filter(|&index| self.rules[index].describes(&candidate));
        let (matching, for_others): (Vec<_>, Vec<_>) =
            described.partition(|&index| self.rules[index].is_for(&candidate));
        let first = matching.first().copied();
        // It is no news that a user's thread has gone past the rules for other users to its own.
        let is_news = |&index: &usize| {
            first.is_none_or(|first| index < first && self.rules[index].users == Users::Unnamed)
        };
        let passed_over = for_others.into_iter().find(is_news).map(|index| {
            let Rule { line, users, .. } = self.rules[index];
            PassedOver { index, line, cause: users.objection(candidate.owner()) }
        });
        let terms = first.map(|index| (self.rules[index].tag, self.rules[index].wishes));
        Ruling { matching, terms, passed_over, owner: candidate.owner_if_asked() }
    }

    /// The number of rules.
    pub fn count(&self) -> usize {
        self.rules.len()
    }
}
