//! A policy of one's own, in Rust alone. docs/writing-a-policy.md walks through it.
//!
//! `deadline_monotonic simulate WORKLOAD CPUS` compares it with `llzl-plus` in the simulator. With
//! any other arguments it is the system scheduler, and takes the options of `scx_llzl`.

#[path = "../src/bin/scx_llzl_user/rustland.rs"]
mod rustland;

use std::process::ExitCode;

// scx_rustland_core's generated code looks for these at the root of the crate.
use rustland::{bpf_intf, bpf_skel};
use scx_llzl::outcome::Outcomes;
use scx_llzl::policy::{Claim, Contest, Policy, Reason, Rules, Ruling};
use scx_llzl::runtime::user::UserEngine;
use scx_llzl::sim::{Settings, Simulation, simulate};

/// The jobs with the shortest relative deadlines run.
struct DeadlineMonotonic;

impl Rules for DeadlineMonotonic {
    fn rank(&self, job: &Claim) -> i64 {
        (job.deadline - job.release).0
    }

    fn contend(&self, job: &Claim, contest: &Contest) -> Ruling {
        match contest.rival_with_most(|rival| self.rank(rival)) {
            Some(victim) if self.rank(&victim) > self.rank(job) => {
                Ruling::Preempt { victim: victim.id, reason: Reason::Priority }
            }
            _ => Ruling::Wait(None),
        }
    }
}

fn compare(workload: &str, cpus: &str) -> anyhow::Result<ExitCode> {
    let tasks = scx_llzl::workload::load(workload)?.tasks;
    let settings = Settings::new(cpus.parse()?);
    let outcome = Simulation::new(&tasks, &settings).run_rules("dm", Box::new(DeadlineMonotonic));
    let results = vec![outcome, simulate(&tasks, Policy::LlzlPlus, &settings)];
    Outcomes { results }.write(&mut std::io::stdout(), false)?;
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    if let [_, verb, workload, cpus] = &std::env::args().collect::<Vec<_>>()[..]
        && verb == "simulate"
    {
        return scx_llzl::error::exit_code(compare(workload, cpus));
    }
    scx_llzl::run_user_engine(UserEngine {
        carrier: rustland::load,
        rules: |_| Box::new(DeadlineMonotonic),
    })
}
