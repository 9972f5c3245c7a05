//! Rescuing ordinary threads from a CPU that real-time threads do not let go.
//!
//! The kernel keeps 50 ms of each second for them, but not under the user engine, nor under sched_ext
//! before Linux 7.0. They would starve, and the watchdog would blame us. So a thread of the agent pauses
//! the holder for as long. On PREEMPT_RT it does so for the thread that runs the watchdog's timer too.
//! Raising the starved threads instead would hand them a priority, and could not beat SCHED_FIFO 99.

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::Result;
use libbpf_rs::MapHandle;
use log::warn;
use nix::errno::Errno;

use crate::clock::now;
use crate::cpus::{CpuSet, MAX_CPUS};
use crate::runtime::bpf::{Bpf, Ring};
use crate::runtime::preflight::Machine;
use crate::runtime::thread::{self, Thread};
use crate::runtime::worker::{Control, Worker};
use crate::sys::bpf::{Program, Tables};
use crate::sys::pause::{self, pause, resume};
use crate::sys::sched::{Class, THIS_THREAD, set_affinity, set_class};
use crate::sys::sched_attr::SchedAttr;
use crate::tag::{Tag, Tid};
use crate::time::{Instant, Span};

/// A pause ends after this long even if the CPU has not come free, as when a kernel thread has it.
const LONGEST_PAUSE: Span = Span::millis(200);
/// A pause is looked at after this long, and then each time that it has grown by half.
const FIRST_LOOK: Span = Span::micros(100);
/// SCHED_DEADLINE alone gets a CPU when SCHED_FIFO 99 has them all.
const RESERVATION: Tag =
    Tag { wcet: Span::millis(5), deadline: Span::millis(500), period: Span::millis(500) };
const TOP_PRIORITY: u32 = 99;
const STACK_BYTES: usize = 256 << 10;

struct Rescuer {
    /// Only where the kernel does not see to ordinary threads.
    held_too_long: Option<Program>,
    timers_wait_too_long: Program,
    /// By CPU. Only PREEMPT_RT has them.
    timer_threads: BTreeMap<usize, Tid>,
    tables: Arc<Tables>,
    cpus: CpuSet,
    /// By CPU.
    pauses: BTreeMap<usize, Pause>,
    /// The last thread that could not be paused.
    refused: Tid,
}

struct Pause {
    began: Instant,
    /// Once one has stopped, another of a lower priority may take the CPU.
    threads: Vec<Tid>,
}

/// Older kernels warn if they unload a scheduler beside a thread that `may_reserve` SCHED_DEADLINE.
pub fn start_if_needed(bpf: &Bpf, may_reserve: bool) -> Result<Option<Worker<()>>> {
    let (programs, is_preempt_rt) = (&bpf.skel.progs, Machine::this().is_preempt_rt());
    let held_too_long = Some(&programs.held_too_long).filter(|program| program.autoload());
    if held_too_long.is_none() && !is_preempt_rt {
        return Ok(None);
    }
    let timers = |it: Thread| Some((it.name.strip_prefix("ktimers/")?.parse().ok()?, it.tid));
    let kthreads = thread::all().take_while(|_| is_preempt_rt).filter(Thread::is_kernel_thread);
    let rescuer = Rescuer {
        held_too_long: held_too_long.map(Program::of).transpose()?,
        timers_wait_too_long: Program::of(&programs.timers_wait_too_long)?,
        timer_threads: kthreads.filter_map(timers).collect(),
        tables: Arc::clone(&bpf.tables),
        cpus: bpf.layout.domains.iter().flat_map(CpuSet::iter).collect(),
        pauses: BTreeMap::new(),
        refused: 0,
    };
    let bells = MapHandle::try_from(&bpf.skel.maps.bells)?;
    let work = move |control: &Control| {
        control.ready()?;
        if let Err(error) = rescuer.run(&bells, may_reserve, control) {
            warn!("threads under a real-time one are no longer rescued: {error:#}");
        }
        Ok(())
    };
    Worker::start("llzl-rescue", STACK_BYTES, work).map(Some)
}

impl Rescuer {
    fn run(mut self, bells: &MapHandle, may_reserve: bool, control: &Control) -> Result<()> {
        let (bells, machine) = (Ring::<u32>::new(bells)?, Machine::this());
        // There the bell rings from a kernel thread, which the holder may keep from running. Looks
        // a second apart could all fall in the time that the kernel keeps for us, and find no holder.
        let backstop = machine.is_preempt_rt().then_some(Span::millis(500));
        rise(may_reserve && !machine.may_panic())?;
        loop {
            bells.drain(MAX_CPUS, drop);
            if !control.sleep(&[bells.as_fd()], self.attend().or(backstop))? {
                return Ok(());
            }
        }
    }

    /// Begins and ends pauses. Returns how soon to look again, if any goes on.
    fn attend(&mut self) -> Option<Span> {
        let next_look = self.cpus.iter().filter_map(|cpu| self.attend_to(cpu)).min();
        // A thread that execs takes another id.
        next_look.or_else(|| (!resume(pause::ALL)).then_some(LONGEST_PAUSE))
    }

    fn attend_to(&mut self, cpu: usize) -> Option<Span> {
        let ordinary = self.held_too_long.as_ref().and_then(|it| it.ask(cpu as u32).ok());
        let timers =
            self.timer_threads.get(&cpu).and_then(|&it| self.timers_wait_too_long.ask(it).ok());
        let (owed, time) = (Span(ordinary.max(timers).unwrap_or(0).into()), now());
        let age = self.pauses.get(&cpu).map_or(Span::ZERO, |pause| time - pause.began);
        if owed > Span::ZERO && age < LONGEST_PAUSE {
            self.pause_holder(cpu, time);
            return self.pauses.get(&cpu).map(|_| (age / 2).min(owed).max(FIRST_LOOK));
        }
        let threads = &mut self.pauses.get_mut(&cpu)?.threads;
        threads.retain(|&tid| !resume(tid));
        if threads.is_empty() {
            self.pauses.remove(&cpu);
            return None;
        }
        Some((age / 2).clamp(FIRST_LOOK, LONGEST_PAUSE))
    }

    fn pause_holder(&mut self, cpu: usize, time: Instant) {
        let holder = self.tables.holder(cpu);
        if holder == 0 || self.pauses.values().any(|pause| pause.threads.contains(&holder)) {
            return;
        }
        match pause(holder) {
            Ok(()) => {
                let new = Pause { began: time, threads: Vec::new() };
                self.pauses.entry(cpu).or_insert(new).threads.push(holder);
            }
            Err(error) if error != Errno::ESRCH && holder != self.refused => {
                self.refused = holder;
                warn!(
                    "real-time thread {holder} keeps CPU {cpu} from ordinary threads, and cannot be paused ({error}), as when a debugger has it; if that lasts, the kernel will eject the scheduler"
                );
            }
            Err(_) => {}
        }
    }
}

/// Takes the highest class that the kernel grants, and that does not make it warn.
fn rise(may_reserve: bool) -> Result<()> {
    let _ = set_affinity(THIS_THREAD, CpuSet::ALL);
    let is_safe = may_reserve && thread::is_sched_ext_settled();
    // Without the flag, time that a hypervisor takes from it would throttle it for a hundred times as long.
    let class = SchedAttr::reserving(RESERVATION, libc::SCHED_FLAG_RECLAIM as u64);
    if !is_safe || class.apply_to(THIS_THREAD).is_err() {
        set_class(THIS_THREAD, Class::Fifo(TOP_PRIORITY))?;
    }
    Ok(())
}
