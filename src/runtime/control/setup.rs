//! The terms on which tags are admitted, for commands that foretell a verdict.

use anyhow::Result;
use clap::Parser;
use serde::{Deserialize, Serialize};

use super::client::ask;
use super::messages::{Request, Response};
use crate::admission::{Admit, Platform};
use crate::cpus::{CpuSet, MAX_CPUS};
use crate::policy::Policy;
use crate::runtime::Settings;
use crate::runtime::domains::Layout;
use crate::time::Span;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Setup {
    policy: Policy,
    margin_ns: Span,
    untagged_percent: f64,
    pub(crate) admit: Admit,
    /// The CPUs of each that may run jobs. None is empty.
    pub(crate) domains: Vec<CpuSet>,
}

impl Setup {
    pub(crate) fn new(settings: &Settings, layout: &Layout) -> Self {
        let Settings { policy, admit, untagged_share: untagged_percent, .. } = *settings;
        Self {
            policy,
            margin_ns: settings.margin(),
            untagged_percent,
            admit,
            domains: layout.shown(),
        }
    }

    /// The running scheduler's, or else that of one started here with no options.
    pub(crate) fn here() -> Result<Self> {
        if let Ok(Response::Setup(setup)) = ask(&Request::Setup) {
            return Ok(setup);
        }
        let settings = Settings::try_parse_from(["scx_llzl"])?;
        // A chroot has no /sys to tell the topology, and a file can still be checked there.
        let layout = Layout::detect(&settings.domains, None).or_else(|_| {
            let cpus = CpuSet::first(std::thread::available_parallelism()?.get().min(MAX_CPUS));
            anyhow::Ok(Layout { domains: vec![cpus], cores: Vec::new(), real_time: cpus })
        });
        Ok(Self::new(&settings, &layout?))
    }

    /// With the CPUs of all its domains.
    pub(crate) fn platform(&self) -> Platform {
        let cpus = self.domains.iter().fold(CpuSet::EMPTY, |all, &cpus| all | cpus);
        let untagged_share = self.untagged_percent / 100.0;
        Platform { cpus, policy: self.policy, margin: self.margin_ns, untagged_share }
    }
}

/// Why a guarantee is refused under a policy that has no lanes.
pub fn no_own_guarantee(policy: Policy) -> String {
    format!(
        "under {policy} no thread has a guarantee of its own; use --policy llzl-plus, or --admit guaranteed"
    )
}
