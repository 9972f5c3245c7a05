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

mod arrivals;
mod decider;
mod mirror;
mod perch;
mod untagged;
mod worker;

use std::os::fd::BorrowedFd;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use libbpf_rs::MapHandle;
use log::warn;
use scx_utils::UserExitInfo;

use self::decider::{Decider, Programs};
use self::mirror::Mirror;
use self::worker::Worker;
use super::Settings;
use super::bpf::{Bpf, Ring};
use super::preflight::Machine;
use crate::policy::{Policy, Rules};
use crate::sys::bpf::Program;
use crate::sys::sched::{Class, THIS_THREAD, set_class};
use crate::tag::Tid;
use crate::time::Span;

/// Each has a table for every job, and all must fit in scx_rustland_core's fixed heap.
const MAX_DOMAINS: usize = 16;

/// A runnable thread that scx_rustland_core has handed over, and that waits to be dispatched.
#[derive(Debug, Clone, Copy)]
pub struct Runnable {
    pub tid: Tid,
    /// Tells this hand-over from the thread's earlier ones.
    pub serial: u64,
    /// 100 at nice 0.
    pub weight: u64,
    pub vtime: u64,
    /// How long it last ran without a break.
    pub ran: Span,
    pub ran_since_waking: Span,
}

/// scx_rustland_core, which only the user engine's own program may link.
pub trait Carrier {
    /// Can be read when threads have been handed over.
    fn queue_fd(&self) -> BorrowedFd<'_>;
    fn next(&mut self) -> Option<Runnable>;
    /// Queues the thread, in order of `vtime`, for one CPU or for any. Says whether there was room.
    fn dispatch(&mut self, thread: &Runnable, cpu: Option<usize>, slice: Span, vtime: u64) -> bool;
    /// Why the kernel unloaded the scheduler, if it has.
    fn exit_info(&mut self) -> Option<UserExitInfo>;
}

#[derive(Clone, Copy)]
pub struct UserEngine {
    /// Loads scx_rustland_core, with the length of the kernel's dump. Dropping the result unloads it.
    pub carrier: fn(u32) -> Result<Box<dyn Carrier>>,
    /// Makes the rules for one domain, given `--policy`.
    pub rules: fn(Policy) -> Box<dyn Rules + Send>,
}

impl UserEngine {
    /// Makes us the system's scheduler. The worker ends with the kernel's reason, if it is ejected.
    pub(super) fn start(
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
        let (programs, policy, dump) = (&bpf.skel.progs, settings.policy, settings.exit_dump_len);
        let carry_out = Program::of(&programs.user_carry_out)?;
        let programs = Programs {
            summon: Program::of(&programs.user_summon)?,
            interrupts: Program::of(&programs.user_interrupts)?,
            collect: Program::of(&programs.user_collect)?,
        };
        let mirror =
            Mirror::new(Arc::clone(&bpf.tables), carry_out, domains, settings.margin(), || {
                rules(policy)
            });
        let nudges = MapHandle::try_from(&bpf.skel.maps.nudges)?;
        // Loading forbids the loading thread to map memory for good, so each load has a new one.
        Worker::start("llzl-decide", move |control| {
            let nudges = Ring::new(&nudges)?;
            let decider = Decider::new(mirror, programs);
            let mut carrier = carrier(dump).context("cannot load scx_rustland_core")?;
            control.ready()?;
            decider.run(&mut *carrier, &nudges, control)
        })
    }

    /// scx_rustland_core runs a process's first thread only when it has work for the scheduler, and
    /// no thread may wait for the deciding one while it holds the allocator's lock. So all the
    /// agent's threads are SCHED_FIFO, at the lowest priority. They inherit that from the caller.
    pub(super) fn prepare() -> Result<()> {
        Machine::this().check_user_engine()?;
        set_class(THIS_THREAD, Class::Fifo(1))
            .context("the user engine cannot use SCHED_FIFO; it needs CAP_SYS_NICE")
    }
}
