//! The schedulers that are compared.

use std::fmt;
use std::path::PathBuf;
use std::process::Command;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use libbpf_rs::ObjectBuilder;
use scx_llzl::cpus::CpuSet;
use scx_llzl::error::BadInput;
use scx_llzl::policy::Policy;
use scx_llzl::run::table::{self, Options, Record};
use scx_llzl::run::{Daemon, Loading, Stage, Under};
use scx_llzl::runtime::Engine;
use scx_llzl::runtime::preflight::{self, Machine};
use scx_llzl::workload::Workload;

use crate::partition;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Contender {
    Ours(Policy, Engine),
    Kernel(Under),
    /// SCHED_DEADLINE, with the threads packed onto CPUs of their own.
    Partitioned,
    Bpfland,
    /// The simplest sched_ext scheduler: floor.bpf.c.
    Floor,
}

/// The files of the peers that have to be loaded.
#[derive(Debug, clap::Args)]
pub struct Peers {
    #[arg(long, value_name = "FILE", default_value = "scx_bpfland")]
    bpfland: PathBuf,
    #[arg(long, value_name = "FILE", default_value = "floor.bpf.o")]
    floor: PathBuf,
}

pub const OURS: Contender = Contender::Ours(Policy::LlzlPlus, Engine::Kernel);
pub const USER: Contender = Contender::Ours(Policy::LlzlPlus, Engine::User);
pub const DEADLINE: Contender = Contender::Kernel(Under::Deadline);
pub const FIFO: Contender = Contender::Kernel(Under::Fifo);
pub const FAIR: Contender = Contender::Kernel(Under::Fair);
pub const PARTITIONED: Contender = Contender::Partitioned;
pub const BPFLAND: Contender = Contender::Bpfland;
pub const FLOOR: Contender = Contender::Floor;
const NAMED: [(Contender, &str); 3] =
    [(PARTITIONED, "partitioned"), (BPFLAND, "bpfland"), (FLOOR, "floor")];

impl Contender {
    pub fn under(self) -> Under {
        match self {
            Self::Ours(policy, _) => Under::Policy(policy),
            Self::Kernel(under) => under,
            Self::Partitioned => Under::Deadline,
            Self::Bpfland | Self::Floor => Under::Current,
        }
    }

    /// Runs a workload on `cpus`, in one part or several.
    pub fn run(self, workload: &Workload, cpus: CpuSet, options: &Options) -> Result<Vec<Record>> {
        match self {
            Self::Partitioned => partition::run(workload, cpus, options),
            _ => Ok(vec![table::run_scenario(workload, self.under(), options)?]),
        }
    }

    /// scx_rustland_core needs a BPF timer, and PREEMPT_RT has none.
    pub fn is_available(self) -> bool {
        !(matches!(self, Self::Ours(_, Engine::User)) && preflight::Machine::this().is_preempt_rt())
    }

    /// Runs `body` with this scheduler loaded. It is given the scheduler's process, if there is one.
    pub fn with_loaded(
        self,
        mut loading: Loading,
        peers: &Peers,
        body: impl FnOnce(Option<u32>) -> Result<()>,
    ) -> Result<()> {
        // The kernel takes a moment to unload the last one.
        preflight::check()?;
        if self == Self::Bpfland {
            let state = || Machine::this().read("sys/kernel/sched_ext/state");
            let enabled = |_| state().is_some_and(|state| state == "enabled");
            let daemon = Daemon::start(Command::new(&peers.bpfland), enabled)?;
            let result = body(Some(daemon.pid()));
            return daemon.check().and(result);
        }
        if self == Self::Floor {
            let mut object = ObjectBuilder::default().open_file(&peers.floor)?.load()?;
            let mut ops = object.maps_mut().next().context("the floor's file has no ops")?;
            let _link = ops.attach_struct_ops()?;
            let result = body(None);
            ensure!(Machine::this().loaded_scheduler().is_some(), "the kernel ejected it");
            return result;
        }
        let split = || partition::split(table::available_cpus()?);
        let _partitions = (self == Self::Partitioned).then(split).transpose()?;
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
        if let Some((contender, _)) = NAMED.into_iter().find(|(_, name)| *name == text) {
            return Ok(contender);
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
        match (self, NAMED.iter().find(|(contender, _)| contender == self)) {
            (_, Some((_, name))) => f.write_str(name),
            (Self::Ours(policy, Engine::User), _) => write!(f, "{policy}/user"),
            _ => self.under().fmt(f),
        }
    }
}
