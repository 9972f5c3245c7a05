//! Getting the machine under the scheduler that a run asks for, and back again.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use capctl::Cap;
use clap::ValueEnum;

use super::{Daemon, Under};
use crate::admission::Admit;
use crate::policy::Policy;
use crate::runtime::Engine;
use crate::runtime::control::{self, Status};
use crate::runtime::preflight::{self, Machine};
use crate::runtime::thread::we_have;
use crate::time::Span;

/// How our scheduler is loaded. What is `None` is left to its defaults.
#[derive(Debug, Clone, Default)]
pub struct Loading {
    /// The `scx_llzl` to start, if not this program.
    pub program: Option<PathBuf>,
    pub engine: Option<Engine>,
    pub margin: Option<Span>,
    pub admit: Option<Admit>,
    pub trace: Option<PathBuf>,
}

/// The machine, ready for runs under one scheduler.
#[derive(Debug)]
pub struct Stage {
    /// The scheduler that was loaded for this, if one was.
    pub daemon: Option<Daemon>,
    /// What a reader of the results must know.
    pub(crate) notes: Vec<String>,
    /// The process of an scx_llzl that was found loaded, and is in use.
    found: Option<u32>,
}

impl Stage {
    /// Fails as [`Stage::enter`] would, but changes nothing.
    pub fn check(under: Under, loading: &Loading) -> Result<()> {
        match (under, Machine::this().loaded_scheduler()) {
            (Under::Policy(policy), _) => match control::status() {
                Ok(status) => check_settings(&status, policy, loading),
                Err(_) => preflight::check(),
            },
            (Under::Fair, Some(name)) => bail!(
                "the scheduler {name} is loaded, and runs ordinary threads in place of the kernel's own; stop it first, or measure it with --under current"
            ),
            (Under::Deadline, _) if !we_have(Cap::SYS_NICE) => bail!(
                "no privilege to use SCHED_DEADLINE, which needs CAP_SYS_NICE; run this with sudo"
            ),
            _ => Ok(()),
        }
    }

    pub fn enter(under: Under, loading: &Loading) -> Result<Self> {
        Self::check(under, loading)?;
        let mut stage = Self { daemon: None, notes: Vec::new(), found: None };
        match (under, Machine::this().loaded_scheduler()) {
            (Under::Policy(policy), None) => stage.daemon = Some(load(policy, loading)?),
            (Under::Policy(_), Some(_)) => {
                let Status { pid, engine, margin_ns, .. } = control::status()?;
                stage.found = Some(pid);
                stage.notes.push(format!(
                    "this used the scx_llzl that was already loaded ({} engine, margin {margin_ns}), with its own --admit and any threads that it has tagged",
                    engine.name()
                ));
            }
            (Under::Current, name) => {
                let name = name.unwrap_or_else(|| "the kernel's own".into());
                stage.notes.push(format!("the scheduler was {name}, and no thread was tagged"));
            }
            (_, Some(name)) => stage.notes.push(format!(
                "the scheduler {name} was loaded; this class outranks it, so it ran only ordinary threads"
            )),
            (_, None) => {}
        }
        Ok(stage)
    }

    /// Hands the machine back, and returns what a scheduler that we loaded has printed.
    /// Fails if our scheduler did not last, since the results are then partly the kernel's.
    pub fn leave(self) -> Result<String> {
        if let Some(pid) = self.found {
            ensure!(
                control::status().is_ok_and(|status| status.pid == pid),
                "the loaded scx_llzl (process {pid}) ended during the run; see its log, and run again"
            );
        }
        self.daemon.map_or(Ok(String::new()), Daemon::stop)
    }
}

fn load(policy: Policy, loading: &Loading) -> Result<Daemon> {
    let program = loading.program.clone().map_or_else(std::env::current_exe, Ok);
    let mut command = Command::new(program.context("cannot find this program's own file")?);
    command.args(["--policy", policy.name()]);
    let admit = loading.admit.and_then(|admit| admit.to_possible_value());
    let options = [
        ("--engine", loading.engine.map(|engine| engine.name().into())),
        ("--margin", loading.margin.map(|margin| format!("{}ns", margin.0).into())),
        ("--admit", admit.map(|value| value.get_name().into())),
        ("--trace", loading.trace.clone().map(PathBuf::into_os_string)),
    ];
    for (flag, value) in options {
        if let Some(value) = value {
            command.arg(flag).arg(value);
        }
    }
    Daemon::start(command, |pid| control::status().is_ok_and(|status| status.pid == pid))
}

fn check_settings(status: &Status, policy: Policy, loading: &Loading) -> Result<()> {
    let difference = if status.policy != policy {
        format!("its policy is {}, not {policy}", status.policy)
    } else if let Some(engine) = loading.engine.filter(|&engine| engine != status.engine) {
        format!("its engine is {}, not {}", status.engine.name(), engine.name())
    } else if let Some(margin) = loading.margin.filter(|&margin| margin != status.margin_ns) {
        format!("its margin is {}, not {margin}", status.margin_ns)
    } else if loading.trace.is_some() {
        "a trace can only begin when it is loaded".into()
    } else {
        return Ok(());
    };
    bail!(
        "scx_llzl is already loaded (process {}), and {difference}; stop it so that `run` can load its own, or ask for what is loaded",
        status.pid
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loaded_scheduler_is_used_only_if_it_is_what_was_asked_for() {
        let (policy, engine, margin_ns) = (Policy::Llzl, Engine::Kernel, Span::micros(200));
        let status = Status { pid: 7, policy, engine, margin_ns, domains: Vec::new() };
        let any = Loading::default;
        let same = Loading { engine: Some(engine), margin: Some(margin_ns), ..any() };
        assert!(check_settings(&status, policy, &same).is_ok());
        for (policy, loading, cause) in [
            (Policy::Edf, any(), "policy is llzl, not edf"),
            (policy, Loading { engine: Some(Engine::User), ..any() }, "kernel, not user"),
            (policy, Loading { margin: Some(Span::millis(1)), ..any() }, "200us, not 1ms"),
            (policy, Loading { trace: Some("t".into()), ..any() }, "a trace"),
        ] {
            let error = check_settings(&status, policy, &loading).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
