//! Which rules a trace is held to. `llzl-plus` has had two editions under one name.

use crate::policy::{FirstEdition, Policy, Rules};
use crate::time::Span;
use crate::trace::{Entry, Header, Note};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Edition {
    /// With no allowances, as in every trace of version 1.
    First,
    Current,
    /// Either: a program has passed on the records without their notes.
    Stripped,
}

#[derive(Debug, Clone, Copy)]
pub struct Rulebook {
    pub policy: Policy,
    pub edition: Edition,
}

impl Edition {
    /// That of a whole trace. The current one notes the terms of every job, from the first.
    pub fn of(header: &Header, mut entries: impl Iterator<Item = Entry>) -> Self {
        let has_terms = |entry| matches!(entry, Entry::Note(_, Note::Terms { .. }));
        let is_first = header.policy == Policy::LlzlPlus && !entries.any(has_terms);
        if is_first { Self::First } else { Self::Current }
    }
}

impl Rulebook {
    /// A trace does not give LLF's quantum, so none is taken ever to end.
    pub fn rules(self) -> Box<dyn Rules + Send> {
        match (self.policy, self.edition) {
            (Policy::LlzlPlus, Edition::First) => Box::new(FirstEdition),
            (policy, _) => policy.rules(Span::LONGEST),
        }
    }

    /// Whether the trace says enough to judge a decision by.
    pub fn is_known(self) -> bool {
        (self.policy, self.edition) != (Policy::LlzlPlus, Edition::Stripped)
    }
}
