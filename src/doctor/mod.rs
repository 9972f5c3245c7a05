//! What on this machine stops the scheduler or hurts deadlines, and what to do about it.

mod finding;
mod requirements;
mod settings;

use serde::Serialize;

use self::finding::Finding;
pub use self::finding::Status;
use crate::runtime::preflight::Machine;

#[derive(Debug, Clone, Serialize)]
pub struct Check {
    pub name: &'static str,
    #[serde(flatten)]
    pub finding: Finding,
}

type Look = fn(&Machine) -> Finding;

const CHECKS: [(&str, Look); 15] = [
    ("kernel", requirements::kernel),
    ("privileges", requirements::privileges),
    ("scheduler", requirements::scheduler),
    ("isolated-cpus", requirements::isolated_cpus),
    ("deadline-bandwidth", requirements::deadline_bandwidth),
    ("user-engine", requirements::user_engine),
    ("exec", requirements::exec),
    ("preemption", settings::preemption),
    ("governor", settings::governor),
    ("idle-states", settings::idle_states),
    ("threaded-interrupts", settings::threaded_interrupts),
    ("tickless-cpus", settings::tickless_cpus),
    ("smt", settings::smt),
    ("clock", settings::clock),
    ("panic-on-warn", settings::panic_on_warn),
];

/// Changes nothing. If it finds no error on this machine, it ends with a trial of the BPF half.
pub fn examine(machine: &Machine) -> Vec<Check> {
    let mut checks = Vec::from(CHECKS.map(|(name, look)| Check { name, finding: look(machine) }));
    let may_load = checks.iter().all(|check| check.finding.status != Status::Error);
    if may_load && machine.is_this() && machine.loaded_scheduler().is_none() {
        checks.push(Check { name: "load", finding: requirements::trial_load() });
    }
    checks
}
