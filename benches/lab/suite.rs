//! The suites' names, as options and stored results have them.

use std::fmt;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Suite {
    Periodic,
    Aperiodic,
    Overload,
    Lifelike,
    Habits,
    Latency,
    Margin,
    Cost,
    Untagged,
    Agent,
    Shortest,
    Soak,
    Races,
}

impl fmt::Display for Suite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}
