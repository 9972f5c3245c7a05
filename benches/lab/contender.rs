//! The schedulers that are compared.

use std::fmt;
use std::path::Path;
use std::process::Command;
use std::str::FromStr;

use anyhow::Result;
use scx_llzl::error::BadInput;
use scx_llzl::policy::Policy;
use scx_llzl::run::{Daemon, Loading, Stage, Under};
use scx_llzl::runtime::Engine;
use scx_llzl::runtime::preflight::{self, Machine};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Contender {
    Ours(Policy, Engine),
    Kernel(Under),
    Bpfland,
}

pub const OURS: Contender = Contender::Ours(Policy::LlzlPlus, Engine::Kernel);
pub const USER: Contender = Contender::Ours(Policy::LlzlPlus, Engine::User);
pub const DEADLINE: Contender = Contender::Kernel(Under::Deadline);
pub const FIFO: Contender = Contender::Kernel(Under::Fifo);
pub const FAIR: Contender = Contender::Kernel(Under::Fair);
pub const BPFLAND: Contender = Contender::Bpfland;

impl Contender {
    pub fn under(self) -> Under {
        match self {
            Self::Ours(policy, _) => Under::Policy(policy),
            Self::Kernel(under) => under,
            Self::Bpfland => Under::Current,
        }
    }

    /// scx_rustland_core needs a BPF timer, and PREEMPT_RT has none.
    pub fn is_available(self) -> bool {
        !(matches!(self, Self::Ours(_, Engine::User)) && preflight::is_preempt_rt())
    }

    /// Runs `body` with this scheduler loaded. It is given the scheduler's process, if there is one.
    pub fn with_loaded(
        self,
        mut loading: Loading,
        bpfland: &Path,
        body: impl FnOnce(Option<u32>) -> Result<()>,
    ) -> Result<()> {
        Machine::this().check_vacant()?;
        if self == Self::Bpfland {
            let state = || Machine::this().read("sys/kernel/sched_ext/state");
            let enabled = |_| state().is_some_and(|state| state == "enabled");
            let daemon = Daemon::start(Command::new(bpfland), enabled)?;
            let result = body(Some(daemon.pid()));
            return daemon.check().and(result);
        }
        if let Self::Ours(_, engine) = self {
            loading.engine = Some(engine);
        }
        let stage = Stage::enter(self.under(), &loading)?;
        let result = body(stage.daemon.as_ref().map(Daemon::pid));
        stage.leave().and(result)
    }
}

impl FromStr for Contender {
    type Err = BadInput;

    fn from_str(text: &str) -> Result<Self, BadInput> {
        if text == "bpfland" {
            return Ok(Self::Bpfland);
        }
        let user = text.strip_suffix("/user");
        match (user.unwrap_or(text).parse()?, user) {
            (Under::Policy(policy), None) => Ok(Self::Ours(policy, Engine::Kernel)),
            (Under::Policy(policy), Some(_)) => Ok(Self::Ours(policy, Engine::User)),
            (under, None) => Ok(Self::Kernel(under)),
            (under, Some(_)) => Err(BadInput(format!("{under} has no user engine"))),
        }
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ours(policy, Engine::User) => write!(f, "{policy}/user"),
            Self::Bpfland => write!(f, "bpfland"),
            _ => self.under().fmt(f),
        }
    }
}
