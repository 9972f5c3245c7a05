//! What on this machine stops the scheduler or hurts deadlines, and what to do about it.

mod requirements;
mod settings;

use serde::Serialize;

use super::preflight::Machine;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    Ok,
    /// The scheduler runs, but less well than it could.
    Warning,
    /// The scheduler cannot be loaded.
    Error,
}

#[derive(Debug, Clone, Serialize)]
pub struct Check {
    pub name: &'static str,
    #[serde(flatten)]
    pub finding: Finding,
}

#[derive(Debug, Clone, Serialize)]
pub struct Finding {
    pub status: Status,
    pub found: String,
    /// What to do. Only a finding that is `Ok` has none.
    pub advice: Option<String>,
}

type Look = fn(&Machine) -> Finding;

const CHECKS: [(&str, Look); 11] = [
    ("kernel", requirements::kernel),
    ("privileges", requirements::privileges),
    ("scheduler", requirements::scheduler),
    ("isolated-cpus", requirements::isolated_cpus),
    ("exec", requirements::exec),
    ("preemption", settings::preemption),
    ("governor", settings::governor),
    ("idle-states", settings::idle_states),
    ("threaded-interrupts", settings::threaded_interrupts),
    ("smt", settings::smt),
    ("clock", settings::clock),
];

/// Only reads, and needs no privilege.
pub fn examine(machine: &Machine) -> Vec<Check> {
    CHECKS.iter().map(|&(name, look)| Check { name, finding: look(machine) }).collect()
}

impl Finding {
    fn ok(found: impl Into<String>) -> Self {
        Self { status: Status::Ok, found: found.into(), advice: None }
    }

    fn warning(found: impl Into<String>, advice: impl Into<String>) -> Self {
        Self { status: Status::Warning, found: found.into(), advice: Some(advice.into()) }
    }
}
