//! Warnings that any user can provoke, and so must not be able to fill the log with.

use std::collections::BTreeSet;

use log::warn;

use crate::clock::now;
use crate::text::printable;
use crate::time::{Instant, Span};

const LINES: usize = 100;
const PERIOD: Span = Span::secs(3600);

/// Logs each line once in a period, and only so many.
#[derive(Default)]
pub struct Ration {
    said: BTreeSet<String>,
    renewed_at: Instant,
}

impl Ration {
    pub fn warn(&mut self, line: &str) {
        if now() >= self.renewed_at {
            *self = Self { said: BTreeSet::new(), renewed_at: now() + PERIOD };
        }
        if self.said.len() < LINES && self.said.insert(line.into()) {
            warn!("{}", printable(line));
            if self.said.len() == LINES {
                warn!(
                    "no more such lines are logged for up to an hour, or until a reload; `scx_llzl check-config` names every thread"
                );
            }
        }
    }
}
