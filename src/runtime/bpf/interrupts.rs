//! Attaching the programs that keep interrupts off the jobs' budgets.

use anyhow::{Context, Result};
use libbpf_rs::{ErrorKind, Link};

use crate::sys::bpf::skel::BpfSkel;

/// Each has a tracepoint `_entry` and one `_exit`. The first is for devices, and on arm64 for all
/// interrupts. Only x86 has the others.
const HARD: [&str; 5] =
    ["irq_handler", "local_timer", "irq_work", "call_function", "call_function_single"];

pub fn watch(skel: &BpfSkel) -> Result<Vec<Link>> {
    let progs = &skel.progs;
    let hard = HARD.map(|name| (name, &progs.hardirq_begins, &progs.hardirq_ends));
    let soft = ("softirq", &progs.softirq_begins, &progs.softirq_ends);
    let mut links = Vec::new();
    for (name, begins, ends) in hard.into_iter().chain([soft]) {
        for (program, point) in [(ends, format!("{name}_exit")), (begins, format!("{name}_entry"))]
        {
            match program.attach_raw_tracepoint(&point) {
                Err(error) if error.kind() == ErrorKind::NotFound => break,
                link => links.push(link.with_context(|| format!("cannot attach to {point}"))?),
            }
        }
    }
    Ok(links)
}
