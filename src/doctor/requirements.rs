//! What the scheduler and `exec` cannot do without.

use std::path::Path;

use anyhow::Context;
use clap::Parser;
use nix::unistd::{AccessFlags, eaccess};

use super::finding::{Finding, Status};
use crate::runtime::bpf::Bpf;
use crate::runtime::domains::Layout;
use crate::runtime::preflight::{Machine, is_ours};
use crate::runtime::run_folder::RUN_FOLDER;
use crate::runtime::{Settings, bandwidth};

/// Splits a preflight error, which is written "cause; next step".
fn required(checked: anyhow::Result<()>, otherwise: impl Into<String>) -> Finding {
    let Err(error) = checked else { return Finding::ok(otherwise) };
    let message = format!("{error:#}");
    let (cause, step) = message.split_once("; ").unwrap_or((&message, "`scx_llzl -v` says more"));
    Finding { status: Status::Error, found: cause.into(), advice: Some(step.into()) }
}

pub fn kernel(machine: &Machine) -> Finding {
    required(
        machine.check_kernel().and_then(|()| machine.check_bpf()),
        format!("{} has sched_ext", machine.release()),
    )
}

pub fn privileges(machine: &Machine) -> Finding {
    let checked = machine.check_privilege().and_then(|()| machine.check_pid_namespace());
    required(checked.and_then(|()| machine.check_rescue()), "this process may load a scheduler")
}

pub fn scheduler(machine: &Machine) -> Finding {
    match machine.loaded_scheduler() {
        Some(name) if is_ours(&name) => Finding::ok(format!("ours ({name}) is loaded")),
        _ => required(machine.check_vacant(), "no sched_ext scheduler is loaded"),
    }
}

pub fn isolated_cpus(machine: &Machine) -> Finding {
    required(machine.check_no_isolation(), "no CPU is isolated from scheduling")
}

pub fn deadline_bandwidth(machine: &Machine) -> Finding {
    if !machine.is_this() || machine.check_kernel().is_err() || machine.loaded_scheduler().is_some()
    {
        return Finding::ok("not examined: it matters only where a scheduler is yet to load");
    }
    required(bandwidth::check(), "SCHED_DEADLINE threads leave room for a scheduler")
}

pub fn user_engine(machine: &Machine) -> Finding {
    let finding = required(machine.check_user_engine(), "the kernel has what --engine user needs");
    // It is not the default.
    let status = if finding.status == Status::Ok { Status::Ok } else { Status::Warning };
    Finding { status, ..finding }
}

/// Has the kernel verify all of the kernel engine's programs, and schedules nothing.
pub fn trial_load() -> Finding {
    let trial = || {
        let folder = Path::new(RUN_FOLDER).ancestors().find(|folder| folder.exists());
        eaccess(folder.unwrap_or(Path::new("/")), AccessFlags::W_OK).ok().with_context(|| {
            format!("{RUN_FOLDER} cannot be written; mount /run, and run as root")
        })?;
        let settings = Settings::try_parse_from(["", "--probes", "--config", "/dev/null"])?;
        libbpf_rs::set_print(None);
        Bpf::load(&settings, Layout::detect(&settings.domains, None)?, true).map(drop)
    };
    required(trial(), "the kernel accepts the BPF half")
}

pub fn exec(machine: &Machine) -> Finding {
    let Some(status) = machine.read("proc/self/status") else {
        return Finding::warning("/proc cannot be read", "mount it");
    };
    if !status.lines().any(|line| line.starts_with("Seccomp_filters:")) {
        return Finding::warning(
            "this kernel has no seccomp filters, so `exec` cannot work",
            "boot one with CONFIG_SECCOMP_FILTER, or tag threads with `tag` or --config",
        );
    }
    let unread = match machine.read("proc/sys/kernel/yama/ptrace_scope").as_deref() {
        None | Some("0") => return Finding::ok("it can catch SCHED_DEADLINE requests"),
        Some("1") => "the requests of its command's children, unless it is run by root",
        Some("2") => "any request, unless it is run by root",
        Some(_) => "any request",
    };
    Finding::warning(
        format!("Yama keeps `exec` from reading {unread}"),
        "if that matters, set the sysctl kernel.yama.ptrace_scope to 0, or use --config",
    )
}
