//! Running an rt-app file through the installed rt-app, and judging it by rt-app's own logs.

mod calibration;
mod classes;
mod counters;
mod judge;
mod log;
mod plan;
mod process;
mod results;
mod script;
mod session;

use std::cell::Cell;

use anyhow::{Context, Result, bail};
use capctl::Cap;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

use self::plan::Plan;
use self::process::{EarlyExit, Process};
use self::results::Speed;
use self::script::Script;
use super::table::available_cpus;
use super::{Under, notes};
use crate::error::BadInput;
use crate::outcome::Outcome;
use crate::runtime::thread::we_have;
use crate::time::Span;
use crate::workload::rt_app::{Class, File};

/// How often rt-app is started again without a thread that was refused.
const MOST_ATTEMPTS: usize = 64;

/// A file that is ready to run under one scheduler after another, with one calibration.
pub struct Runner<'a> {
    file: &'a File,
    plan: Plan,
    job_log: bool,
    lock_pages: bool,
    speed: Cell<Option<Speed>>,
}

impl<'a> Runner<'a> {
    /// Fails if rt-app 1.0 or this machine cannot run the file. Starts nothing.
    pub fn new(file: &'a File, duration: Option<Span>, job_log: bool) -> Result<Self> {
        let mut plan = Plan::new(file, duration, available_cpus()?)?;
        process::check_installed()?;
        let lock_pages = file.lock_pages && may_lock_memory();
        if lock_pages != file.lock_pages {
            plan.notes.push(notes::UNLOCKED.into());
        }
        let writes = file.tasks.iter().any(|program| program.uses("iorun"));
        if let Some(device) = file.io_device.as_ref().filter(|&path| writes && path != "/dev/null")
        {
            plan.notes.push(format!("iorun wrote to /dev/null, so as not to overwrite {device}"));
        }
        Ok(Self { file, plan, job_log, lock_pages, speed: Cell::new(None) })
    }

    /// Fails if a reservation breaks a rule of `under`.
    pub fn check(&self, under: Under) -> Result<(), BadInput> {
        for (member, class) in self.plan.members.iter().zip(classes::under(under, &self.plan)) {
            let (line, name) = (member.program.line, &member.name);
            let in_task = |cause| BadInput(format!("line {line}: task \"{name}\": {cause}"));
            class.tag().map_or(Ok(()), |tag| tag.check()).map_err(in_task)?;
        }
        Ok(())
    }

    /// Runs the file on a machine that a [`Stage`](super::Stage) has prepared for `under`.
    /// A thread that the scheduler refuses runs as an ordinary one, and is still judged.
    pub fn run(&self, under: Under) -> Result<Outcome> {
        let mut classes = classes::under(under, &self.plan);
        let mut refusals: Vec<(Vec<&str>, &str)> = Vec::new();
        for _ in 0..MOST_ATTEMPTS {
            let exit = match self.attempt(under, &classes) {
                Ok(outcome) => return Ok(self.with_notes(outcome, &refusals)),
                Err(error) => error.downcast::<EarlyExit>()?,
            };
            match classes::demote_refused(&exit.complaints, under, &self.plan, &mut classes) {
                Some(refusal) => refusals.push(refusal),
                None => bail!("{exit}{}", advice(&exit.complaints)),
            }
            // The kernel frees a reservation up to a period after its thread has ended.
            std::thread::sleep(self.plan.longest_period().to_std());
        }
        bail!("{under} refused more than {MOST_ATTEMPTS} threads; see `scx_llzl admit`")
    }

    fn attempt(&self, under: Under, classes: &[Class]) -> Result<Outcome> {
        let (plan, speed) = (&self.plan, self.speed()?);
        let script = Script {
            threads: plan.members.iter().zip(classes.iter().copied()).collect(),
            lead: plan.lead(),
            limit: Some(plan.lead() + plan.duration + plan.tail() + session::START_LIMIT),
            calibration: speed.given,
            lock_pages: self.lock_pages,
            pi_enabled: self.file.pi_enabled,
            mem_buffer_size: self.file.mem_buffer_size,
        };
        let process = Process::start(&script, matches!(under, Under::Policy(_)))?;
        let outcome = results::outcome(session::attend(&process, plan, self.job_log)?, speed);
        Ok(Outcome { policy: under.to_string(), cpus: plan.cpus.len(), ..outcome })
    }

    /// The file's own calibration is used if it has one, but the machine is measured all the same.
    fn speed(&self) -> Result<Speed> {
        if let Some(speed) = self.speed.get() {
            return Ok(speed);
        }
        let measured = calibration::measure(&self.plan).context("cannot calibrate rt-app")?;
        let given = self.file.calibration.unwrap_or(measured.ceil() as i64);
        self.speed.set(Some(Speed { given, measured }));
        Ok(Speed { given, measured })
    }

    fn with_notes(&self, mut outcome: Outcome, refusals: &[(Vec<&str>, &str)]) -> Outcome {
        for alike in refusals.chunk_by(|a, b| a.1 == b.1) {
            let names: Vec<&str> = alike.iter().flat_map(|(names, _)| names.clone()).collect();
            outcome.notes.push(notes::refused(&names, alike[0].1));
        }
        outcome.notes.extend(self.plan.notes.iter().cloned());
        outcome
    }
}

fn may_lock_memory() -> bool {
    we_have(Cap::IPC_LOCK)
        || getrlimit(Resource::RLIMIT_MEMLOCK).is_ok_and(|(soft, _)| soft == RLIM_INFINITY)
}

fn advice(complaints: &str) -> &'static str {
    if complaints.contains("not permitted") || complaints.contains("Permission denied") {
        "; the file's policies and priorities need privilege, so run this with sudo, outside any container and on all CPUs"
    } else if complaints.contains("sched_setattr: Invalid argument") {
        "; keep dl-period within the kernel's sched_deadline_period_min_us and _max_us"
    } else {
        ""
    }
}
