//! Loading the BPF half. Both engines use one object, and each loads only its own programs.

use std::ffi::CString;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use libbpf_rs::Link;
use libbpf_rs::libbpf_sys::bpf_object_open_opts;
use libbpf_rs::skel::{OpenSkel, Skel};
use nix::time::ClockId;
use scx_utils::{compat, scx_ops_attach, scx_ops_open};

use super::polling::Polling;
use super::{interrupts, kickers};
use crate::cpus::CpuSet;
use crate::policy::Policy;
use crate::runtime::domains::{Layout, possible_cpus};
use crate::runtime::preflight::Machine;
use crate::runtime::uncallable::{kernel_can_kick, uncallable_functions};
use crate::runtime::worker::Worker;
use crate::runtime::{Engine, Settings};
use crate::sys::bpf::skel::{BpfSkel, BpfSkelBuilder, OpenBpfSkel, types};
use crate::sys::bpf::{Program, Tables, intf, size_exit_dump};
use crate::sys::metronome;
use crate::sys::seccomp::SUPERVISED_CALLS;
use crate::time::{Instant, Span};

/// About 50,000 events.
const EVENT_RING_BYTES: u32 = 4 << 20;
const VERIFIER_STATISTICS: u32 = 4;
/// The BPF half's turn for untagged work.
const TURN: Span = Span(intf::tuning_TURN as i64);
/// The user engine needs a moment to send untagged work to a CPU whose turn has come.
const USER_ENGINE_TURN_DELAY: Span = Span::micros(100);
/// Older kernels warn that cpu.weight is ignored unless they are told otherwise, and newer ones if they are.
const NO_WEIGHT_FLAG_SINCE: (u32, u32) = (6, 15);
const HAS_CGROUP_WEIGHT: u64 = 1 << 16;
const PERF_CURE: &str = "run as root, on a kernel with CONFIG_PERF_EVENTS";

/// The loaded BPF half. Dropping it hands the machine back to the kernel's scheduler.
pub struct Bpf {
    link: Option<Link>,
    /// They outlast the link.
    _kickers: Option<Vec<Worker<()>>>,
    pub(super) call_ends: Option<Link>,
    _interrupts: Vec<Link>,
    _ticks: Option<OwnedFd>,
    pub(super) polling: Option<Polling>,
    pub(super) engine: Engine,
    /// Whether jobs have terms and lanes.
    pub keeps_allowances: bool,
    pub tables: Arc<Tables>,
    pub layout: Layout,
    pub online: CpuSet,
    /// As many as `layout` and `online` know of.
    pub(super) cpu_changes: u32,
    pub skel: BpfSkel<'static>,
}

impl Bpf {
    /// Has the kernel verify the programs. That changes nothing yet.
    #[allow(clippy::unwrap_used)] // in scx_utils' macros
    pub fn load(settings: &Settings, mut layout: Layout, keeps_allowances: bool) -> Result<Self> {
        let keeps_allowances = keeps_allowances && settings.policy == Policy::LlzlPlus;
        let (machine, online) = (Machine::this(), layout.detected());
        if settings.engine == Engine::Kernel {
            layout.seat_absent(&settings.domains, CpuSet::first(possible_cpus()?));
        }
        // The skeleton borrows one pointer's worth of storage; it still frees what that points to.
        let storage = Box::leak(Box::new(MaybeUninit::uninit()));
        let (builder, kernel_config) = (BpfSkelBuilder::default(), kernel_config()?);
        let options = bpf_object_open_opts {
            sz: size_of::<bpf_object_open_opts>() as _,
            kconfig: kernel_config.as_ptr(),
            ..Default::default()
        };
        let mut open = scx_ops_open!(builder, storage, llzl, Some(options))?;
        let polled_timers = machine.is_preempt_rt();
        configure(&mut open, settings, &layout, polled_timers, keeps_allowances)?;
        choose_programs(&mut open, settings, polled_timers)?;
        // Not by scx_ops_load!, which insists on the function tracer.
        size_exit_dump(&mut open);
        let mut skel = open.load().map_err(explain_refusal)?;

        let tables = Arc::new(Tables::take(&mut skel)?);
        find_kernel_tables(&skel, &tables)?;
        if !polled_timers {
            Program(&skel.progs.start_timers).call(0u32).context("cannot start the timers")?;
        }
        let start_kickers = || kickers::start(&skel, possible_cpus()?);
        let kickers = (!kernel_can_kick()).then(start_kickers).transpose()?;
        let keep_ticks = |_| metronome::keep_ticks(online.lowest().unwrap_or_default());
        let ticks = machine.cpus_that_lose_ticks().map(keep_ticks).transpose();
        let bpf = Self {
            link: None,
            _kickers: kickers,
            call_ends: None,
            _interrupts: interrupts::watch(&skel)?,
            _ticks: ticks.with_context(|| {
                format!("cannot keep the tick going under nohz_full=; {PERF_CURE}")
            })?,
            polling: polled_timers.then(|| Polling::new(settings.margin())),
            engine: settings.engine,
            keeps_allowances,
            tables,
            layout,
            online,
            cpu_changes: 0,
            skel,
        };
        bpf.poll_timers(true).with_context(|| {
            format!(
                "cannot open the perf event that stands in for timers on PREEMPT_RT; {PERF_CURE}"
            )
        })?;
        Ok(bpf)
    }

    /// Under the kernel engine, this makes us the system's scheduler.
    pub fn attach(&mut self) -> Result<()> {
        let skel = &mut self.skel;
        match self.engine {
            Engine::Kernel => self.link = Some(scx_ops_attach!(skel, llzl)?),
            Engine::User => {
                let wait = types::decision { until: Instant::NEVER.0, ..Default::default() };
                Program(&skel.progs.user_carry_out).call(wait)?;
                skel.attach()?;
            }
        }
        Ok(())
    }

    /// Brings the layout up to date, and says whether any CPU has come or gone, even if it is back.
    pub fn follow_cpus(&mut self) -> bool {
        let changes = self.tables.cpu_changes();
        if std::mem::replace(&mut self.cpu_changes, changes) == changes {
            return false;
        }
        let Self { layout, tables, .. } = &*self;
        let cpus = |seats: fn(&Tables, usize) -> u64| -> CpuSet {
            (0..layout.domains.len())
                .flat_map(|id| layout.cpus(id, seats(tables, id)).iter())
                .collect()
        };
        (self.online, self.layout.real_time) =
            (cpus(Tables::online_seats), cpus(Tables::real_time_seats));
        true
    }

    pub fn is_tagged(&self, slot: usize) -> bool {
        u32::from(self.tables.job_state(slot)) != intf::job_state_JOB_FREE
    }
}

/// The call that the C library's `pause` makes.
#[cfg(target_arch = "x86_64")]
const PAUSE: i64 = libc::SYS_pause;
#[cfg(not(target_arch = "x86_64"))]
const PAUSE: i64 = libc::SYS_ppoll;

/// All that the BPF half needs of the kernel's configuration, so that libbpf looks for no file.
fn kernel_config() -> Result<CString> {
    let tick = std::time::Duration::from(ClockId::CLOCK_MONOTONIC_COARSE.res()?);
    Ok(CString::new(format!("CONFIG_HZ={}\n", tick.as_secs_f64().recip().round()))?)
}

/// Whether the kernel's own scheduler multiplies cpu.weight by the CPUs that a cgroup could keep busy.
fn weights_count_cpus() -> bool {
    let mode = Machine::this().read("sys/kernel/debug/sched/cgroup_mode");
    let by_default = || compat::ksym_exists("calc_concur_shares").unwrap_or(false);
    mode.map_or_else(by_default, |modes| !modes.contains("(smp)"))
}

fn explain_refusal(error: libbpf_rs::Error) -> anyhow::Error {
    let (cause, cure) = if compat::ksym_exists("bpf_trace_run1").unwrap_or(true) {
        // We do without those of 7.2, so a function that is uncallable need not be the cause.
        let suspects = match uncallable_functions().join(", ") {
            none if none.is_empty() => none,
            names => format!(" (perhaps since a fault of its build lets no program call {names})"),
        };
        let cause = format!("its verifier or a security policy forbids it{suspects}");
        (cause, "`scx_llzl -v` shows its reasons")
    } else {
        let cure = "boot one that was built with CONFIG_BPF_EVENTS";
        ("it cannot attach BPF to tracepoints".into(), cure)
    };
    anyhow::anyhow!("the kernel refused the BPF half ({error}), as {cause}; {cure}")
}

/// Each CPU's timers and run queue. Our own sleep touches one of each, and any will do.
fn find_kernel_tables(skel: &BpfSkel, tables: &Tables) -> Result<()> {
    let programs = &skel.progs;
    let _timers = programs.find_timer_bases.attach().context("cannot watch the kernel's timers")?;
    let _queues = programs.find_run_queues.attach().context("cannot watch the run queues")?;
    let found = |_| {
        std::thread::sleep(Span::micros(100).to_std());
        tables.cpu(0).timer_bases != 0 && tables.cpu(0).run_queue != 0
    };
    ensure!((0..100).any(found), "no timer or run queue was seen; please report this");
    Ok(())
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
    if Machine::this().is_older_than(NO_WEIGHT_FLAG_SINCE) {
        ops.flags |= HAS_CGROUP_WEIGHT;
    }
    // The ops themselves find out which CPUs are online.
    ops.hotplug_seq = 0;
    ops.exit_dump_len = settings.exit_dump_len;
    let watchdog = Span::millis(ops.timeout_ms.into());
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
    constants.signal_calls =
        [libc::SYS_rt_sigtimedwait, libc::SYS_rt_sigsuspend, PAUSE].map(|call| call as i32);
    constants.futex_call = libc::SYS_futex as i32;
    constants.supervised_calls = SUPERVISED_CALLS.map(|call| call as i32);
    constants.agent_pid = std::process::id().cast_signed();
    constants.has_rules = settings.config.is_some();
    constants.weights_count_cpus = weights_count_cpus();
    constants.polled_timers = polled_timers;
    constants.tracing = settings.observed();
    constants.nr_cpus = possible_cpus()? as u32;
    constants.last_call = (watchdog / 2).0;
    constants.nr_domains = layout.domains.len() as u32;
    constants.has_siblings = layout.cores.iter().any(|core| core.len() > 1);

    let tables = open.maps.bss_data.as_mut().context("the BPF half has no tables")?;
    fill_tables(tables, layout, settings.domains.eligible(settings.rt_cpus));
    Ok(())
}

fn fill_tables(tables: &mut types::bss, layout: &Layout, eligible: CpuSet) {
    let (never, online) = (Instant::NEVER.0, layout.detected());
    tables.nr_online = online.len() as u32;
    (tables.jobs[0].node.soonest, tables.jobs[0].lane_node.soonest) = (never, never);
    for cpu in &mut tables.cpus {
        (cpu.withhold_at, cpu.retry_at, cpu.timer_at) = (never, never, never);
    }
    for (id, cpus) in layout.domains.iter().enumerate() {
        let domain = &mut tables.domains[id];
        (domain.eligible, domain.online) = (layout.seats(id, eligible), layout.seats(id, online));
        domain.nr_seats = u64::BITS - domain.online.leading_zeros();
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
            name if name.starts_with("llzl_") => !user_engine,
            // It serves a helper of scx that we do not use, and needs the function tracer.
            "scx_lib_init_probe" => false,
            name if name.starts_with("user_") => user_engine,
            // The kernel's server stops for good when it finds that a thread is in Rust's hands.
            name if name.starts_with("held_") => user_engine || !Machine::this().has_server(),
            name if name.starts_with("thread_") => settings.config.is_some(),
            _ => continue,
        };
        program.set_autoload(wanted);
    }
    open.progs.find_timer_bases.set_autoattach(false);
    open.progs.find_run_queues.set_autoattach(false);
    open.progs.llzl_call_ends.set_autoattach(false);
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
