//! The user engine's program, which `scx_llzl --engine user` becomes.

mod rustland;

use std::process::ExitCode;

// scx_rustland_core's generated code looks for these at the root of the crate.
use rustland::{bpf_intf, bpf_skel};
use scx_llzl::policy::DEFAULT_QUANTUM;
use scx_llzl::runtime::user::UserEngine;

fn main() -> ExitCode {
    let rules = |policy: scx_llzl::policy::Policy| policy.rules(DEFAULT_QUANTUM);
    scx_llzl::run_user_engine(UserEngine { carrier: rustland::load, rules })
}
