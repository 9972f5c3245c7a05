//! The schedulers that a workload can run under.

use std::str::FromStr;

use itertools::Itertools;

use crate::bad_input;
use crate::error::BadInput;
use crate::policy::Policy;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Under {
    /// Our scheduler, with every thread tagged.
    #[strum(to_string = "{0}")]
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
    fn all() -> impl Iterator<Item = Self> {
        let ours = Policy::ALL.into_iter().filter(|&policy| policy != Policy::Llf);
        ours.map(Self::Policy).chain([Self::Deadline, Self::Fifo, Self::Fair, Self::Current])
    }
}

impl FromStr for Under {
    type Err = BadInput;

    fn from_str(text: &str) -> Result<Self, BadInput> {
        if let Some(under) = Self::all().find(|under| under.to_string() == text) {
            return Ok(under);
        }
        let names = Self::all().join(", ");
        if text == Policy::Llf.name() {
            bad_input!("llf is only simulated; use `scx_llzl sim`, or one of {names}");
        }
        bad_input!("'{text}' is not a scheduler; use one of {names}")
    }
}
