//! Putting new tags to admission.

use super::tags::Held;
use crate::admission::{self, Admit, Domain, Placement, Platform};
use crate::cpus::CpuSet;
use crate::runtime::Settings;
use crate::runtime::bpf::Bpf;
use crate::runtime::control::{Refusal, RefusalKind};
use crate::runtime::thread::Thread;
use crate::tag::Tag;
use crate::time::Instant;
use crate::workload::Task;

pub fn platform(settings: &Settings) -> Platform {
    let (margin, untagged_share) = (settings.margin(), settings.untagged_share / 100.0);
    Platform { cpus: CpuSet::EMPTY, policy: settings.policy, margin, untagged_share }
}

/// Finds each of `new` a domain beside the threads that are `present`.
pub fn place<'a>(
    present: impl Iterator<Item = &'a Held>,
    new: &[(&Thread, Tag)],
    (platform, admit): (Platform, Admit),
    bpf: &Bpf,
) -> Result<Placement, Refusal> {
    let mut tasks = vec![Vec::new(); bpf.layout.domains.len()];
    for held in present {
        // The table has the thread's affinity as it is now, which may have moved it to another domain.
        let job = bpf.tables.job(held.slot);
        if job.allowed != 0 {
            let domain = job.domain as usize;
            let whole = bpf.tables.real_time_seats(domain) == job.allowed;
            let cpus = (!whole).then(|| bpf.layout.cpus(domain, job.allowed));
            tasks[domain].push(task(&held.thread, held.tag, cpus));
        }
    }
    let domains = bpf.layout.real_time_domains().zip(&tasks);
    let domains: Vec<Domain> = domains
        .map(|(cpus, tasks)| Domain { platform: Platform { cpus, ..platform }, tasks })
        .collect();
    let new: Vec<Task> =
        new.iter().map(|&(thread, tag)| task(thread, tag, thread.affinity().ok())).collect();
    admission::place(&domains, &new, admit)
        .map_err(|refusal| Refusal { kind: RefusalKind::Busy, message: refusal.reason })
}

fn task(thread: &Thread, tag: Tag, cpus: Option<CpuSet>) -> Task {
    let Tag { wcet, deadline, period } = tag;
    let name = format!("{} ({})", thread.name, thread.tid);
    Task { name, release: Instant::ZERO, wcet, deadline, period: Some(period), cpus, actual: None }
}
