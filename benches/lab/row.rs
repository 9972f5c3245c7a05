//! One result, as it is stored.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::suite::Suite;

pub const VERSION: u32 = 1;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Row {
    pub version: u32,
    /// When the measuring began, in seconds since 1970. A later run replaces an earlier one.
    pub run: u64,
    /// The lab's name for the kernel, or `native`.
    pub kernel: String,
    pub machine: String,
    pub suite: Suite,
    pub scheduler: String,
    pub case: String,
    /// What the suite varies: a load, a margin, a number of threads.
    pub level: f64,
    /// Times are in microseconds.
    pub values: BTreeMap<String, f64>,
    /// Why the scheduler could not finish the suite.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}
