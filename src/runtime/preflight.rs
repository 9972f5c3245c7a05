//! What must hold before the scheduler is loaded. Each failure names its cause and the next step.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use capctl::Cap;

use super::thread::Credentials;
use super::uncallable::kernel_can_kick;
use crate::clock::{now, wait_for};
use crate::cpus::CpuSet;
use crate::time::Span;

const OLDEST_KERNEL: (u32, u32) = (6, 12);
/// From this version the kernel is known to keep the tick going for sched_ext under `nohz_full=`.
const KEEPS_TICKS_SINCE: (u32, u32) = (7, 3);
/// From this version it is known to log no warning for a SCHED_DEADLINE thread that meets a load or unload.
const SPARES_DEADLINE_THREADS_SINCE: (u32, u32) = (7, 3);
/// From this version it keeps some time for sched_ext under the higher classes.
const SERVER_SINCE: (u32, u32) = (7, 0);
/// The kernel gives the first pid namespace this number on every machine.
const FIRST_PID_NAMESPACE: &str = "pid:[4026531836]";
/// How long the kernel may take to unload a scheduler that has just been killed.
const UNLOADING: Span = Span::secs(1);

/// Fails unless this process can load the scheduler now.
pub fn check() -> Result<()> {
    let machine = Machine::this();
    machine.check_kernel()?;
    machine.check_bpf()?;
    machine.check_privilege()?;
    machine.check_pid_namespace()?;
    machine.check_rescue()?;
    machine.check_no_isolation()?;
    machine.await_unloading();
    machine.check_vacant()
}

/// A machine, as the /sys and /proc under one folder describe it.
#[derive(Debug, Clone)]
pub struct Machine {
    root: PathBuf,
}

impl Machine {
    pub fn this() -> Self {
        Self::at("/")
    }

    pub(crate) fn at(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into() }
    }

    pub(crate) fn path(&self, relative: &str) -> PathBuf {
        self.root.join(relative)
    }

    /// A small file's text, trimmed.
    pub fn read(&self, relative: &str) -> Option<String> {
        let bytes = fs::read(self.path(relative)).ok()?;
        Some(String::from_utf8_lossy(&bytes).trim().into())
    }

    pub fn release(&self) -> String {
        self.read("proc/sys/kernel/osrelease").unwrap_or_else(|| "unknown".into())
    }

    pub(crate) fn is_this(&self) -> bool {
        self.root == Path::new("/")
    }

    pub(crate) fn is_older_than(&self, version: (u32, u32)) -> bool {
        let release = self.release();
        let mut numbers = release.split(['.', '-']).map(|number| number.parse().unwrap_or(0));
        (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)) < version
    }

    /// The CPUs of `nohz_full=`, if there are any.
    pub(crate) fn tickless_cpus(&self) -> Option<CpuSet> {
        let cpus: CpuSet = self.read("sys/devices/system/cpu/nohz_full")?.parse().ok()?;
        (!cpus.is_empty()).then_some(cpus)
    }

    /// Those on which the kernel could leave the tick off while one of our threads runs.
    pub(crate) fn cpus_that_lose_ticks(&self) -> Option<CpuSet> {
        self.tickless_cpus().filter(|_| self.is_older_than(KEEPS_TICKS_SINCE))
    }

    /// Whether the kernel is set to panic at a warning, and may log some of its own under sched_ext.
    pub(crate) fn may_panic(&self) -> bool {
        self.is_older_than(SPARES_DEADLINE_THREADS_SINCE)
            && self.read("proc/sys/kernel/panic_on_warn").is_some_and(|setting| setting != "0")
    }

    /// Whether the kernel keeps some time for sched_ext under the higher classes. Only the running one
    /// can be asked for its types.
    pub(crate) fn has_server(&self) -> bool {
        if !self.is_this() || self.check_kernel().is_err() {
            return !self.is_older_than(SERVER_SINCE);
        }
        scx_utils::compat::struct_has_field("rq", "ext_server").unwrap_or(false)
    }

    pub fn is_preempt_rt(&self) -> bool {
        let version = self.read("proc/sys/kernel/version").unwrap_or_default();
        version.split_whitespace().any(|word| word == "PREEMPT_RT")
            || self.read("sys/kernel/realtime").is_some_and(|flag| flag == "1")
    }

    /// The name of the sched_ext scheduler that is loaded.
    pub fn loaded_scheduler(&self) -> Option<String> {
        self.read("sys/kernel/sched_ext/state").filter(|state| state != "disabled")?;
        Some(self.read("sys/kernel/sched_ext/root/ops").unwrap_or_else(|| "unnamed".into()))
    }

    pub fn check_kernel(&self) -> Result<()> {
        let release = self.release();
        ensure!(
            self.path("sys/kernel").exists(),
            "/sys is not mounted, so sched_ext cannot be found; run `mount -t sysfs sysfs /sys`"
        );
        if !self.path("sys/kernel/sched_ext").exists() {
            let (major, minor) = OLDEST_KERNEL;
            bail!(
                "this kernel ({release}) has no sched_ext; boot one of version {major}.{minor} or later that was built with CONFIG_SCHED_CLASS_EXT. To try the scheduler in a VM, run tools/demo"
            );
        }
        ensure!(
            self.path("sys/kernel/btf/vmlinux").exists(),
            "this kernel ({release}) does not describe its types to BPF; boot one that was built with CONFIG_DEBUG_INFO_BTF"
        );
        Ok(())
    }

    pub(crate) fn check_bpf(&self) -> Result<()> {
        ensure!(
            self.read("proc/sys/net/core/bpf_jit_enable").is_none_or(|setting| setting != "0"),
            "the kernel's compiler for BPF is switched off, and a scheduler needs it; run `sysctl net.core.bpf_jit_enable=1`"
        );
        let lockdown = self.read("sys/kernel/security/lockdown").unwrap_or_default();
        ensure!(
            !lockdown.contains("[confidentiality]"),
            "the kernel is locked down for confidentiality, so BPF may not read its memory; boot with lockdown=integrity"
        );
        Ok(())
    }

    /// What the user engine needs besides.
    pub(crate) fn check_user_engine(&self) -> Result<()> {
        ensure!(
            !self.is_preempt_rt(),
            "the user engine cannot run on PREEMPT_RT, as scx_rustland_core needs a BPF timer; use --engine kernel"
        );
        ensure!(
            self.read("proc/sys/kernel/ftrace_enabled").is_some(),
            "the user engine cannot run without CONFIG_FUNCTION_TRACER, which this kernel lacks; use --engine kernel, or boot a kernel that has it"
        );
        ensure!(
            self.read("proc/sys/kernel/ftrace_enabled").as_deref() != Some("0"),
            "the user engine cannot run while the function tracer is off; run `sysctl kernel.ftrace_enabled=1`"
        );
        ensure!(
            !self.is_this() || self.check_kernel().is_err() || kernel_can_kick(),
            "the user engine cannot run, as a fault of this kernel's build lets no program call scx_bpf_kick_cpu; use --engine kernel, which does without"
        );
        Ok(())
    }

    pub fn check_privilege(&self) -> Result<()> {
        let me = Credentials::read(&self.path("proc/self/status"))
            .context("cannot read /proc; run `mount -t proc proc /proc`")?;
        let may_load = me.has(Cap::SYS_ADMIN) || (me.has(Cap::BPF) && me.has(Cap::PERFMON));
        match (may_load, me.effective_uid) {
            (true, _) => Ok(()),
            (false, 0) => bail!(
                "no privilege to load a scheduler: this process is root, but lacks CAP_BPF or CAP_PERFMON; run it outside its container or sandbox, or grant them"
            ),
            (false, uid) => bail!(
                "no privilege to load a scheduler: that needs root, and this is user {uid}; run it with sudo"
            ),
        }
    }

    /// See agent/rescue.rs.
    pub(crate) fn check_rescue(&self) -> Result<()> {
        if self.has_server() {
            return Ok(());
        }
        let cause = "this kernel lets a busy real-time thread starve a sched_ext scheduler's threads, so we must be able to pause one";
        let me = Credentials::read(&self.path("proc/self/status"))?;
        ensure!(
            me.has(Cap::SYS_PTRACE) && me.has(Cap::SYS_NICE),
            "{cause}, but lack CAP_SYS_PTRACE or CAP_SYS_NICE; grant them, or boot Linux 7.0 or later"
        );
        ensure!(
            self.read("proc/sys/kernel/yama/ptrace_scope").as_deref() != Some("3"),
            "{cause}, but Yama forbids that; boot with kernel.yama.ptrace_scope at 2 or less, or boot Linux 7.0 or later"
        );
        Ok(())
    }

    /// BPF knows threads by their ids on the host, so those of a container would name other threads.
    pub(crate) fn check_pid_namespace(&self) -> Result<()> {
        let namespace = fs::read_link(self.path("proc/self/ns/pid"));
        ensure!(
            namespace.ok().is_none_or(|name| name.as_os_str() == FIRST_PID_NAMESPACE),
            "this process is in a pid namespace of its own, where thread ids are not those that the scheduler knows; run it on the host, or share the host's ids (docker run --pid=host)"
        );
        Ok(())
    }

    pub(crate) fn check_no_isolation(&self) -> Result<()> {
        let isolated = self.read("sys/devices/system/cpu/isolated").unwrap_or_default();
        ensure!(
            isolated.is_empty(),
            "CPUs {isolated} are isolated, and sched_ext then loads no scheduler; boot without isolcpus=, and give those CPUs to a cgroup instead: write {isolated} to its cpuset.cpus, and `isolated` to its cpuset.cpus.partition"
        );
        Ok(())
    }

    pub(crate) fn check_vacant(&self) -> Result<()> {
        match self.loaded_scheduler() {
            None => Ok(()),
            Some(name) if is_ours(&name) => bail!(
                "a scheduler ({name}) is already loaded, by another scx_llzl; use that one, or stop it first (Ctrl-C, or `systemctl stop scx_llzl`)"
            ),
            Some(name) => bail!(
                "another scheduler ({name}) is already loaded, and the kernel runs one at a time; stop it first (Ctrl-C, or `systemctl stop scx scx_loader`)"
            ),
        }
    }

    /// A service manager restarts a killed scheduler sooner than the kernel unloads the old one.
    pub(crate) fn await_unloading(&self) {
        wait_for(now() + UNLOADING, UNLOADING / 50, || self.loaded_scheduler().is_none());
    }
}

/// Whether a loaded scheduler's name is that of one of our engines.
pub(crate) fn is_ours(scheduler: &str) -> bool {
    scheduler.contains("llzl")
}
