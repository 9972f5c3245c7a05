//! The user engine: the Rust policy makes every decision, on scx_rustland_core.
//!
//! ```text
//!  scx_rustland_core --- runnable threads --> llzl-decide <--- jobs that changed --- our BPF half
//!                    <------ dispatches -----  (policy)   --- decisions, kicks --->
//! ```
//!
//! The BPF half still turns threads into jobs and keeps the timers, as under the kernel engine.
//! The deciding thread is SCHED_FIFO, so it gets a CPU when jobs have them all. Its memory is
//! locked, and it allocates nothing once it has started.

mod carrier;
mod decider;
mod mirror;
mod perch;
mod recent;
mod untagged;

use anyhow::{Context, Result, ensure};
use libbpf_rs::MapHandle;
use log::warn;
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::prctl::set_dumpable;
use nix::sys::signal::SigSet;
use scx_utils::UserExitInfo;

pub use self::carrier::{Carrier, Runnable};
use self::decider::Decider;
use self::mirror::Mirror;
use super::Settings;
use super::bpf::{Bpf, Ring};
use super::preflight::Machine;
use super::worker::Worker;
use crate::policy::{Policy, Rules};
use crate::sys::process::forsake_files;
use crate::sys::sched::{Class, THIS_THREAD, set_class};

/// Each has a table for every job, and all must fit in scx_rustland_core's fixed heap.
const MAX_DOMAINS: usize = 16;
/// The deciding thread's, and the highest. The kernel cannot move a thread that is preempted in a BPF
/// call to another CPU.
const PRIORITY: u32 = 99;
/// All of it is locked in memory.
const STACK_BYTES: usize = 1 << 20;

#[derive(Clone, Copy)]
pub struct UserEngine {
    /// Loads scx_rustland_core, with the length of the kernel's dump. Dropping the result unloads it.
    pub carrier: fn(u32) -> Result<Box<dyn Carrier>>,
    /// Makes the rules for one domain, given `--policy`.
    pub rules: fn(Policy) -> Box<dyn Rules + Send>,
}

impl UserEngine {
    /// Makes us the system's scheduler. The worker ends with the kernel's reason, if it is ejected.
    pub(crate) fn start(
        &self,
        bpf: &Bpf,
        settings: &Settings,
    ) -> Result<Worker<Option<UserExitInfo>>> {
        let domains = bpf.layout.domains.len();
        ensure!(
            domains <= MAX_DOMAINS,
            "the user engine serves {MAX_DOMAINS} domains at most, not {domains}; join some with --domains"
        );
        warn!("the user engine does not enforce cpu.weight or cpu.max; the kernel engine does");
        let Self { carrier, rules } = *self;
        let (policy, dump) = (settings.policy, settings.exit_dump_len);
        let decider = Decider::new(Mirror::new(bpf, settings.margin(), || rules(policy))?, bpf)?;
        let nudges = MapHandle::try_from(&bpf.skel.maps.nudges)?;
        mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE)
            .context("cannot lock the agent in memory; it needs CAP_IPC_LOCK")?;
        // Loading forbids the loading thread to map memory for good, so each load has a new one.
        Worker::start("llzl-decide", STACK_BYTES, move |control| {
            let nudges = Ring::new(&nudges)?;
            let mut carrier = carrier(dump).context("cannot load scx_rustland_core")?;
            set_class(THIS_THREAD, Class::Fifo(PRIORITY)).context(
                "the agent cannot use SCHED_FIFO; it needs CAP_SYS_NICE and real-time bandwidth",
            )?;
            control.ready()?;
            decider.run(&mut *carrier, &nudges, control)
        })
    }

    /// scx_rustland_core runs a process's first thread only when it has work for the scheduler, and
    /// no thread may wait for the deciding one while it holds the allocator's lock. So all the
    /// agent's threads are SCHED_FIFO, at the lowest priority. They inherit that from the caller.
    ///
    /// If we die, nothing is scheduled until our files are closed. The kernel would first dump our core
    /// and free our memory. So there is no dump, and one thread keeps the memory: it is ordinary, and
    /// cannot end until the kernel's scheduler runs it.
    pub(crate) fn prepare() -> Result<()> {
        Machine::this().check_user_engine()?;
        set_dumpable(false)?;
        let keep = || {
            let _ = (SigSet::all().thread_block(), set_class(THIS_THREAD, Class::Ordinary));
            forsake_files();
            loop {
                std::thread::park();
            }
        };
        std::thread::Builder::new().name("llzl-keeper".into()).stack_size(0).spawn(keep)?;
        set_class(THIS_THREAD, Class::Fifo(1))
            .context("the user engine cannot use SCHED_FIFO; it needs CAP_SYS_NICE")
    }
}
