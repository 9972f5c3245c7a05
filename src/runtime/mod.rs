//! Everything that needs a kernel with sched_ext.

pub(crate) mod adoption;
#[doc(hidden)]
pub mod agent;
pub(crate) mod bandwidth;
pub(crate) mod bpf;
pub mod control;
pub mod domains;
#[doc(hidden)]
pub mod preflight;
pub(crate) mod presence;
#[doc(hidden)]
pub mod probes;
pub mod settings;
#[doc(hidden)]
pub mod stats;
#[doc(hidden)]
pub mod thread;
pub mod user;

use serde::{Deserialize, Serialize};
pub use settings::Settings;

/// Where the policy's decisions are made.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Engine {
    /// In BPF, with no round trip to user space
    #[default]
    Kernel,
    /// In Rust, on scx_rustland_core
    User,
}

impl Engine {
    pub fn name(self) -> &'static str {
        match self {
            Self::Kernel => "kernel",
            Self::User => "user",
        }
    }
}
