//! Loading the BPF half. Both engines use one object, and each loads only its own programs.

use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use anyhow::{Context, Result};
use libbpf_rs::skel::{OpenSkel, Skel};
use libbpf_rs::{Link, ProgramType};
use scx_utils::{UserExitInfo, compat, scx_ops_attach, scx_ops_load, scx_ops_open};

use super::calls::Calls;
use crate::cpus::CpuSet;
use crate::policy::Policy;
use crate::runtime::domains::Layout;
use crate::runtime::exec::SUPERVISED_CALLS;
use crate::runtime::{Engine, Settings, preflight};
use crate::sys::bpf::skel::{BpfSkel, BpfSkelBuilder, OpenBpfSkel, types};
use crate::sys::bpf::{Program, Tables, exit_info, intf};
use crate::sys::metronome;
use crate::time::{Instant, Span};

/// About 50,000 events.
const EVENT_RING_BYTES: u32 = 4 << 20;
const VERIFIER_STATISTICS: u32 = 4;
/// The BPF half's turn for untagged work.
const TURN: Span = Span(intf::tuning_TURN as i64);
/// A polled timer is late by up to one period, which leaves the rest of the margin for the switch.
const POLLS_IN_A_MARGIN: i64 = 4;
const SHORTEST_POLL: Span = Span::micros(50);
/// The user engine needs a moment to send untagged work to a CPU whose turn has come.
const USER_ENGINE_TURN_DELAY: Span = Span::micros(100);
/// scx_rustland_core's DSQ for threads that may run anywhere.
const RUSTLAND_SHARED_DSQ: u64 = 1024;

/// The loaded BPF half. Dropping it hands the machine back to the kernel's scheduler.
pub struct Bpf {
    link: Option<Link>,
    _metronome: Option<OwnedFd>,
    pub(super) calls: Calls,
    /// Whether jobs have terms and lanes.
    pub keeps_allowances: bool,
    pub tables: Arc<Tables>,
    pub layout: Layout,
    pub skel: BpfSkel<'static>,
}

impl Bpf {
    /// Under the kernel engine, this makes us the system's scheduler.
    #[allow(clippy::unwrap_used)] // in scx_utils' macros
    pub fn load(settings: &Settings, layout: Layout, keeps_allowances: bool) -> Result<Self> {
        let keeps_allowances = keeps_allowances && settings.policy == Policy::LlzlPlus;
        // The skeleton borrows one pointer's worth of storage; it still frees what that points to.
        let storage = Box::leak(Box::new(MaybeUninit::uninit()));
        let builder = BpfSkelBuilder::default();
        let mut open = scx_ops_open!(builder, storage, llzl, None)?;
        let polled_timers = preflight::is_preempt_rt();
        configure(&mut open, settings, &layout, polled_timers, keeps_allowances)?;
        choose_programs(&mut open, settings, polled_timers)?;
        let loaded = match settings.engine {
            Engine::Kernel => scx_ops_load!(open, llzl, uei),
            Engine::User => open.load().map_err(Into::into),
        };
        let mut skel =
            loaded.context("the kernel refused the BPF half; run with -v for its reasons")?;

        let tables = Arc::new(Tables::take(&mut skel)?);
        let metronome = if polled_timers {
            Some(start_metronome(settings, &layout)?)
        } else {
            Program::of(&skel.progs.start_timers)?.call(0u32).context("cannot start the timers")?;
            None
        };
        let link = match settings.engine {
            Engine::Kernel => Some(scx_ops_attach!(skel, llzl)?),
            Engine::User => {
                let wait = types::decision { until: Instant::NEVER.0, ..Default::default() };
                Program::of(&skel.progs.user_carry_out)?.call(wait)?;
                skel.attach().map(|()| None)?
            }
        };
        let calls = Calls::of(&skel, settings.engine)?;
        Ok(Self { link, _metronome: metronome, calls, keeps_allowances, tables, layout, skel })
    }

    pub fn is_tagged(&self, slot: usize) -> bool {
        u32::from(self.tables.job_state(slot)) != intf::job_state_JOB_FREE
    }

    /// Why the kernel unloaded the kernel engine, if it has.
    pub fn exit_info(&self) -> Option<UserExitInfo> {
        exit_info(&self.skel)
    }

    /// Hands the machine back.
    pub fn detach(&mut self) {
        self.link = None;
    }
}

/// Interrupts one CPU often enough for polled timers: if possible, a CPU that runs no jobs.
fn start_metronome(settings: &Settings, layout: &Layout) -> Result<OwnedFd> {
    let mut online = layout.domains.iter().flat_map(CpuSet::iter);
    let spare = online.find(|&cpu| !layout.real_time.contains(cpu));
    let cpu = spare.or(layout.real_time.lowest()).unwrap_or_default();
    let period = (settings.margin() / POLLS_IN_A_MARGIN).clamp(SHORTEST_POLL, TURN / 2);
    metronome::start(cpu, period)
        .context("cannot open a perf cpu-clock event, which stands in for timers on PREEMPT_RT")
}

fn configure(
    open: &mut OpenBpfSkel,
    settings: &Settings,
    layout: &Layout,
    polled_timers: bool,
    keeps_allowances: bool,
) -> Result<()> {
    let ops = open.struct_ops.llzl_mut();
    ops.flags = *compat::SCX_OPS_ENQ_LAST | *compat::SCX_OPS_ENQ_EXITING;
    ops.flags |= *compat::SCX_OPS_ENQ_MIGRATION_DISABLED;
    ops.exit_dump_len = settings.exit_dump_len;
    if settings.observed() {
        open.maps.events.set_max_entries(EVENT_RING_BYTES)?;
    }

    let constants = open.maps.rodata_data.as_mut().context("the BPF half has no constants")?;
    constants.policy = match settings.policy {
        Policy::LlzlPlus if keeps_allowances => intf::policy_POLICY_LLZL_PLUS,
        // Only the user engine runs LLF or rules of its own, and they need nothing of BPF's policy.
        Policy::LlzlPlus | Policy::Llzl | Policy::Llf => intf::policy_POLICY_LLZL,
        Policy::Edzl => intf::policy_POLICY_EDZL,
        Policy::Edf => intf::policy_POLICY_EDF,
    };
    constants.margin = settings.margin().0;
    constants.turn_interval = (TURN.0 as f64 * 100.0 / settings.untagged_share) as i64;
    constants.user_engine = settings.engine == Engine::User;
    constants.turn_delay =
        if settings.engine == Engine::User { USER_ENGINE_TURN_DELAY.0 } else { 0 };
    constants.nap_calls = [libc::SYS_nanosleep, libc::SYS_clock_nanosleep].map(|call| call as i32);
    constants.supervised_calls = SUPERVISED_CALLS.map(|call| call as i32);
    constants.shared_dsq = RUSTLAND_SHARED_DSQ;
    constants.agent_pid = std::process::id().cast_signed();
    constants.polled_timers = polled_timers;
    constants.tracing = settings.observed();
    constants.nr_cpus = *scx_utils::NR_CPU_IDS as u32;
    constants.nr_domains = layout.domains.len() as u32;
    constants.has_siblings = layout.cores.iter().any(|core| core.len() > 1);

    fill_tables(open.maps.bss_data.as_mut().context("the BPF half has no tables")?, layout);
    Ok(())
}

fn fill_tables(tables: &mut types::bss, layout: &Layout) {
    let never = Instant::NEVER.0;
    (tables.jobs[0].node.soonest, tables.jobs[0].lane_node.soonest) = (never, never);
    for cpu in &mut tables.cpus {
        (cpu.withhold_at, cpu.retry_at, cpu.timer_at) = (never, never, never);
    }
    for (id, cpus) in layout.domains.iter().enumerate() {
        let domain = &mut tables.domains[id];
        domain.nr_seats = cpus.len() as u32;
        (domain.alarm, domain.agent_alarm) = (never, never);
        domain.real_time = layout.seats(id, layout.real_time);
        domain.usable = domain.real_time;
        for (seat, cpu) in cpus.iter().enumerate() {
            let mut core =
                *layout.cores.iter().find(|core| core.contains(cpu)).unwrap_or(&CpuSet::EMPTY);
            core.remove(cpu);
            (domain.cpu[seat], domain.siblings[seat]) = (cpu as u16, layout.seats(id, core));
            (tables.cpus[cpu].domain, tables.cpus[cpu].seat) = (id as u32, seat as u32);
            tables.cpus[cpu].idle = 1;
        }
    }
}

fn choose_programs(open: &mut OpenBpfSkel, settings: &Settings, polled_timers: bool) -> Result<()> {
    let user_engine = settings.engine == Engine::User;
    for mut program in open.open_object_mut().progs_mut() {
        if settings.verbose {
            program.set_log_level(VERIFIER_STATISTICS);
        }
        let wanted = match program.name().to_str().unwrap_or_default() {
            "start_timers" => !polled_timers,
            "poll_timer" => polled_timers,
            "llzl_switch" | "llzl_free_thread" | "llzl_patrol_dsqs" => !user_engine,
            // It serves a helper of scx that we do not use, and needs the function tracer.
            "scx_lib_init_probe" => false,
            name if name.starts_with("user_") => user_engine,
            name if name.starts_with("thread_") => settings.config.is_some(),
            _ if program.prog_type() == ProgramType::StructOps => !user_engine,
            _ => continue,
        };
        program.set_autoload(wanted);
    }
    if user_engine {
        open.maps.llzl.set_autocreate(false)?;
    }
    // See evict_local_dsq().
    if compat::ksym_exists("scx_bpf_reenqueue_local___v2")?
        || compat::ksym_exists("scx_bpf_dsq_reenq")?
    {
        open.struct_ops.llzl_mut().cpu_release = std::ptr::null_mut();
        open.progs.llzl_cpu_release.set_autoload(false);
    }
    Ok(())
}
