//! The schedulers that a workload can run under.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::bad_input;
use crate::error::BadInput;
use crate::policy::Policy;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "&str", try_from = "String")]
pub enum Under {
    /// Our scheduler, with every thread tagged.
    Policy(Policy),
    /// SCHED_DEADLINE.
    Deadline,
    /// SCHED_FIFO with rate-monotonic priorities.
    Fifo,
    /// The kernel's default scheduler.
    Fair,
    /// Whatever is loaded, with no tags.
    Current,
}

impl Under {
    pub fn name(self) -> &'static str {
        match self {
            Self::Policy(policy) => policy.name(),
            Self::Deadline => "deadline",
            Self::Fifo => "fifo",
            Self::Fair => "fair",
            Self::Current => "current",
        }
    }

    fn all() -> impl Iterator<Item = Self> {
        let ours = Policy::ALL.into_iter().filter(|&policy| policy != Policy::Llf);
        ours.map(Self::Policy).chain([Self::Deadline, Self::Fifo, Self::Fair, Self::Current])
    }
}

impl FromStr for Under {
    type Err = BadInput;

    fn from_str(text: &str) -> Result<Self, BadInput> {
        if let Some(under) = Self::all().find(|under| under.name() == text) {
            return Ok(under);
        }
        let names = Self::all().map(Self::name).collect::<Vec<_>>().join(", ");
        if text == Policy::Llf.name() {
            bad_input!("llf is only simulated; use `scx_llzl sim`, or one of {names}");
        }
        bad_input!("'{text}' is not a scheduler; use one of {names}")
    }
}

impl fmt::Display for Under {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl From<Under> for &str {
    fn from(under: Under) -> Self {
        under.name()
    }
}

impl TryFrom<String> for Under {
    type Error = BadInput;

    fn try_from(text: String) -> Result<Self, BadInput> {
        text.parse()
    }
}
