//! Which job runs where. Pure: no I/O and no clock.
//!
//! A [`Machine`] holds the jobs and the CPUs. Its owner reports what happens (a release, a
//! completion, a CPU taken away) and then calls [`Machine::decide`] until that says to wait. What
//! sets one policy apart from another is its [`Rules`].

pub(crate) mod allowance;
mod decide;
mod job;
mod lanes;
mod machine;
mod queue;
mod rules;
mod terms;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};
use strum::{Display, FromRepr, IntoStaticStr};

pub use decide::Decision;
pub use job::{Claim, Job, Standing};
pub use machine::Machine;
pub use rules::{Contest, DEFAULT_QUANTUM, Review, Rules, Ruling, View};
pub use terms::{Booking, Progress, Stage, Terms};

/// The policies that come built in.
#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    Hash,
    Serialize,
    Deserialize,
    clap::ValueEnum,
    Display,
    IntoStaticStr,
)]
#[serde(rename_all = "kebab-case")]
#[strum(serialize_all = "kebab-case")]
pub enum Policy {
    /// LLZL that spends only the laxity that is safe to spend, with guarantees and rules for overload
    #[default]
    LlzlPlus,
    /// Least laxity first, preempting only at zero laxity
    Llzl,
    /// Earliest deadline first, until a job reaches zero laxity
    Edzl,
    /// Earliest deadline first
    Edf,
    /// Least laxity first, decided again every quantum
    Llf,
}

impl Policy {
    pub const ALL: [Self; 5] = [Self::LlzlPlus, Self::Llzl, Self::Edzl, Self::Edf, Self::Llf];

    pub fn name(self) -> &'static str {
        self.into()
    }
}

/// Why a job took another's CPU. Traces and the BPF half number these in this order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, FromRepr)]
#[serde(rename_all = "kebab-case")]
pub enum Reason {
    /// Rule 3: it reached zero laxity.
    ZeroLaxity,
    /// Only in traces of version 1: its laxity fell to the work crowding behind it.
    Crowd,
    /// Rule 4: the victim has been given up, and is due later.
    VictimLost,
    /// Rule 7: some job must miss, and the victim is given up. It is lost from now on.
    Overload,
    /// It ranks ahead of the victim, as under EDF or LLF, or by rule 4 or 6.
    Priority,
}
