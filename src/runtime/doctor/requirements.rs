//! What the scheduler and `exec` cannot do without.

use super::{Finding, Status};
use crate::runtime::preflight::{Machine, is_ours};

/// Splits a preflight error, which is written "cause; next step".
fn required(checked: anyhow::Result<()>, otherwise: impl Into<String>) -> Finding {
    let Err(error) = checked else { return Finding::ok(otherwise) };
    let message = error.to_string();
    let (cause, step) = message.split_once("; ").unwrap_or((&message, ""));
    Finding { status: Status::Error, found: cause.into(), advice: Some(step.into()) }
}

pub fn kernel(machine: &Machine) -> Finding {
    required(machine.check_kernel(), format!("{} has sched_ext", machine.release()))
}

pub fn privileges(machine: &Machine) -> Finding {
    let checked = machine.check_privilege().and_then(|()| machine.check_pid_namespace());
    required(checked, "this process may load a scheduler")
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
