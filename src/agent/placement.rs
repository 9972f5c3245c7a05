//! Putting new tags to admission.

use super::held::{Held, tasks_by_domain};
use super::planner::Planner;
use crate::admission::{self, Admit, Domain, Placement, Platform};
use crate::lanes::{Key, Need};
use crate::runtime::bpf::Bpf;
use crate::runtime::control::{Refusal, RefusalKind};
use crate::workload::Task;

/// Finds each of `new` a domain beside the threads that are `present`.
pub fn place<'a>(
    present: impl Iterator<Item = &'a Held>,
    new: &[&Held],
    admit: Admit,
    planner: &Planner,
    bpf: &Bpf,
) -> Result<Placement, Refusal> {
    let tasks = tasks_by_domain(present, bpf);
    let domains = bpf.layout.real_time_domains().zip(&tasks);
    let domains: Vec<Domain> = domains
        .map(|(cpus, tasks)| Domain { platform: Platform { cpus, ..planner.platform }, tasks })
        .collect();
    let new_tasks: Vec<Task> = new.iter().map(|held| held.task(Some(held.cpus))).collect();
    let keys: Vec<Key> = new.iter().map(|held| held.thread.tid as Key).collect();
    let in_lanes = |domain: usize, indices: &[usize]| {
        let Domain { platform, tasks } = &domains[domain];
        let need_of = |&index: &usize| (keys[index], new[index].need(platform.cpus));
        let needs: Vec<(Key, Need)> = indices.iter().map(need_of).collect();
        let left_out = planner.left_out(domain, &keys, &needs);
        // One that insists keeps its lane whoever is left out, and any other only if nobody is.
        let is_safe = |(key, _): &(Key, Need)| left_out.binary_search(key).is_err();
        let all = || tasks.iter().chain(indices.iter().map(|&index| &new_tasks[index]));
        if needs.iter().all(is_safe) { Ok(()) } else { Err(admission::doubt(all(), platform)) }
    };
    let prover: &dyn Fn(usize, &[usize]) -> _ = &in_lanes;
    let placed =
        admission::place_by(&domains, &new_tasks, admit, bpf.keeps_allowances.then_some(prover));
    placed.map_err(|refusal| {
        let usable = |domain: &&Domain| {
            new.iter().all(|held| !(held.cpus & domain.platform.cpus).is_empty())
        };
        let emptiest = domains.iter().filter(usable).min_by_key(|domain| domain.tasks.len());
        // Where only the threads that insist need lanes, the advice for all is more than enough.
        let advice = emptiest.and_then(|Domain { platform, tasks }| {
            let confined = |held: &Held| Some(held.cpus).filter(|it| !platform.cpus.is_subset(it));
            let mut all = tasks.to_vec();
            all.extend(new.iter().map(|&held| held.task(confined(held))));
            admission::advise(&all, platform, Some(tasks.len()))
        });
        let message = refusal + &advice.map(|advice| format!("; {advice}")).unwrap_or_default();
        Refusal { kind: RefusalKind::Busy, message }
    })
}
