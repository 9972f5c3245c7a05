//! Settings that make jobs start late or run slowly, or that put the machine at risk.

use std::collections::BTreeSet;
use std::fs;

use super::finding::Finding;
use crate::cpus::CpuSet;
use crate::runtime::preflight::Machine;
use crate::time::Span;

const CPUS: &str = "sys/devices/system/cpu";
/// An idle state that takes longer than this to leave eats a large part of the margin.
const SLOW_WAKING: Span = Span::micros(50);

fn online(machine: &Machine) -> CpuSet {
    machine.read(&format!("{CPUS}/online")).and_then(|list| list.parse().ok()).unwrap_or_default()
}

/// The value of the last such option on the kernel's command line; empty if it takes none.
fn boot_option(machine: &Machine, name: &str) -> Option<String> {
    let line = machine.read("proc/cmdline")?;
    let options = line.split_whitespace().take_while(|&word| word != "--");
    let pairs = options.map(|option| option.split_once('=').unwrap_or((option, "")));
    pairs.filter(|&(key, _)| key == name).last().map(|(_, value)| value.into())
}

pub fn preemption(machine: &Machine) -> Finding {
    if machine.is_preempt_rt() {
        return Finding::ok("PREEMPT_RT");
    }
    let version = machine.read("proc/sys/kernel/version").unwrap_or_default();
    let built = |word| version.split_whitespace().any(|known| known == word);
    let (mode, advice) = if built("PREEMPT_DYNAMIC") {
        (dynamic_preemption(machine), "boot with preempt=full")
    } else {
        let mode = if built("PREEMPT") { "full" } else { "voluntary or none" };
        (Some(mode.into()), "boot a kernel with CONFIG_PREEMPT or CONFIG_PREEMPT_RT")
    };
    match mode.as_deref() {
        Some("full") => Finding::ok("full"),
        Some(mode) => {
            Finding::warning(format!("{mode}: a job may wait for a long system call"), advice)
        }
        None => Finding::warning(
            "the mode is chosen at boot, and only root can read it from debugfs",
            "boot with preempt=full, to be sure",
        ),
    }
}

/// debugfs shows the modes with the present one in brackets: `none (voluntary) full`.
fn dynamic_preemption(machine: &Machine) -> Option<String> {
    let shown = machine.read("sys/kernel/debug/sched/preempt");
    let present = shown.and_then(|modes| Some(modes.split_once('(')?.1.split_once(')')?.0.into()));
    present.or_else(|| boot_option(machine, "preempt"))
}

pub fn governor(machine: &Machine) -> Finding {
    let of = |cpu| Some((cpu, machine.read(&format!("{CPUS}/cpu{cpu}/cpufreq/scaling_governor"))?));
    let governed: Vec<(usize, String)> = online(machine).iter().filter_map(of).collect();
    if governed.is_empty() {
        return Finding::ok("the kernel does not control the CPUs' frequency");
    }
    // A CPU that runs jobs asks schedutil for the highest frequency.
    let is_slow = |(_, name): &(usize, String)| name != "performance" && name != "schedutil";
    let (cpus, names): (Vec<usize>, BTreeSet<String>) =
        governed.into_iter().filter(is_slow).unzip();
    if cpus.is_empty() {
        return Finding::ok("a CPU is at its highest frequency while it runs jobs");
    }
    let (cpus, names) = (CpuSet::from_iter(cpus), Vec::from_iter(names).join(", "));
    Finding::warning(
        format!("{names} on CPUs {cpus}: at a low frequency, jobs overrun their WCET"),
        "run `cpupower frequency-set -g performance`, or boot with cpufreq.default_governor=performance",
    )
}

pub fn idle_states(machine: &Machine) -> Finding {
    let deepest = |cpu| Some((cpu, deepest_idle_state(machine, cpu)?));
    let slow: Vec<_> = online(machine)
        .iter()
        .filter_map(deepest)
        .filter(|(_, state)| state.0 > SLOW_WAKING)
        .collect();
    let Some((latency, name)) = slow.iter().map(|(_, state)| state).max() else {
        return Finding::ok(format!("none that is in use takes more than {SLOW_WAKING} to leave"));
    };
    let cpus: CpuSet = slow.iter().map(|&(cpu, _)| cpu).collect();
    let limit = SLOW_WAKING.0 / 1000;
    Finding::warning(
        format!("CPUs {cpus} take up to {latency} to wake (from {name}), which delays a release"),
        format!(
            "run `cpupower idle-set -D {limit}`, or see that the margin which the scheduler logs covers that"
        ),
    )
}

/// The exit latency and name of the slowest state that the CPU may enter.
fn deepest_idle_state(machine: &Machine, cpu: usize) -> Option<(Span, String)> {
    let micros = |text: String| text.parse::<u32>().ok().map(|count| Span::micros(count.into()));
    let limit = match machine.read(&format!("{CPUS}/cpu{cpu}/power/pm_qos_resume_latency_us")) {
        Some(text) if text == "n/a" => Span::ZERO,
        text => text.and_then(micros).filter(|&limit| limit > Span::ZERO).unwrap_or(Span::LONGEST),
    };
    let folder = format!("{CPUS}/cpu{cpu}/cpuidle");
    let usable = |state: fs::DirEntry| {
        let read = |file| machine.read(&format!("{folder}/{}/{file}", state.file_name().display()));
        let latency = read("latency").and_then(micros).filter(|&latency| latency <= limit)?;
        (read("disable")? == "0").then(|| (latency, read("name").unwrap_or_default()))
    };
    fs::read_dir(machine.path(&folder)).ok()?.flatten().filter_map(usable).max()
}

pub fn threaded_interrupts(machine: &Machine) -> Finding {
    if machine.is_preempt_rt() {
        Finding::warning(
            "PREEMPT_RT runs interrupt handlers as SCHED_FIFO threads, which outrank every job",
            "keep busy devices off the jobs' CPUs, with irqaffinity= at boot and --rt-cpus",
        )
    } else if boot_option(machine, "threadirqs").is_some() {
        Finding::warning(
            "with threadirqs, handlers outrank every job and zero-laxity timers wait for a thread",
            "boot without threadirqs, or raise --margin",
        )
    } else {
        Finding::ok("not forced")
    }
}

pub fn tickless_cpus(machine: &Machine) -> Finding {
    let Some(cpus) = machine.tickless_cpus() else { return Finding::ok("none") };
    Finding::warning(
        format!(
            "nohz_full= names CPUs {cpus}, but they tick under any job, for budgets and the untagged share"
        ),
        "boot without nohz_full=, which then only makes system calls slower",
    )
}

pub fn smt(machine: &Machine) -> Finding {
    if machine.read(&format!("{CPUS}/smt/active")).is_none_or(|active| active != "1") {
        return Finding::ok("no two CPUs share a core");
    }
    Finding::warning(
        "CPUs share cores, so a job runs slower while its sibling is busy",
        "measure WCETs with every CPU busy, or boot with nosmt",
    )
}

pub fn clock(machine: &Machine) -> Finding {
    if boot_option(machine, "highres").is_some_and(|value| value == "off" || value == "0") {
        return Finding::warning("timers fire only at a tick", "boot without highres=off");
    }
    match machine.read("sys/devices/system/clocksource/clocksource0/current_clocksource").as_deref()
    {
        Some(slow @ ("hpet" | "acpi_pm" | "pit" | "jiffies" | "refined-jiffies")) => {
            Finding::warning(
                format!(
                    "{slow} is slow or coarse, and the scheduler reads the clock at each event"
                ),
                "see `dmesg | grep -i clocksource` for why the kernel gave up a better one",
            )
        }
        source => Finding::ok(source.unwrap_or("unknown")),
    }
}

pub(super) fn panic_on_warn(machine: &Machine) -> Finding {
    if !machine.may_panic() {
        return Finding::ok("no known warning of this kernel's would stop the machine");
    }
    Finding::warning(
        "this kernel may log a warning, and so panic, if a CPU goes offline under the scheduler or a SCHED_DEADLINE thread runs while it loads or unloads",
        "run `sysctl kernel.panic_on_warn=0`, or boot Linux 7.3 or later",
    )
}
