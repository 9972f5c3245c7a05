//! The class that each thread asks for under a scheduler, and what follows a refusal.

use super::plan::{Member, Plan};
use crate::cpus::CpuSet;
use crate::run::Under;
use crate::run::table::rate_monotonic_priorities;
use crate::time::Span;
use crate::workload::rt_app::Class;

const ORDINARY: Class = Class::Other(0);

pub fn under(under: Under, plan: &Plan) -> Vec<Class> {
    let tags = plan.members.iter().filter_map(|member| member.program.tag());
    let periods: Vec<Span> = tags.map(|tag| tag.period).collect();
    let mut priorities = rate_monotonic_priorities(&periods).into_iter();
    let class = |member: &Member| match (member.program.phases[0].class, under) {
        (Class::Deadline(_), Under::Fair | Under::Current) => ORDINARY,
        (Class::Deadline(_), Under::Fifo) => Class::Fifo(priorities.next().unwrap_or(1).into()),
        (class, _) => class,
    };
    plan.members.iter().map(class).collect()
}

/// A refusal ends all of rt-app. If its `complaints` tell of one, this makes the refused threads
/// ordinary for the next attempt, and returns their names and the reason.
pub fn demote_refused<'a>(
    complaints: &str,
    under: Under,
    plan: &'a Plan,
    classes: &mut [Class],
) -> Option<(Vec<&'a str>, &'static str)> {
    let is_affinity = under == Under::Deadline && complaints.contains("pthread_setaffinity_np");
    let reason = match (under, complaints.contains("resource busy")) {
        _ if is_affinity => "SCHED_DEADLINE takes only threads that may use every CPU",
        (Under::Deadline, true) => "SCHED_DEADLINE had no bandwidth left",
        (Under::Policy(_), true) => "the scheduler's --admit did not allow more",
        _ => return None,
    };
    let mut names = Vec::new();
    for (index, (member, class)) in plan.members.iter().zip(classes).enumerate() {
        let is_refused = match is_affinity {
            true => is_confined(member, plan.cpus),
            false => complaints.contains(&format!("[{index}] sched_setattr")),
        };
        if is_refused && class.tag().is_some() {
            *class = ORDINARY;
            names.push(member.name.as_str());
        }
    }
    (!names.is_empty()).then_some((names, reason))
}

fn is_confined(member: &Member, all: CpuSet) -> bool {
    member.program.phases.iter().any(|phase| phase.cpus.is_some_and(|cpus| cpus != all))
}
