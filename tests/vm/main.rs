//! Tests on real kernels, in the lab's guests. docs/testing.md says how to run and write them.

#![allow(clippy::unwrap_used)]

mod access;
mod admission;
mod agent;
mod allowances;
mod audit;
mod config;
mod domains;
mod exec;
mod faults;
mod guarantees;
mod habits;
mod harness;
mod invariants;
mod isolation;
mod jobs;
mod lab;
mod lifecycle;
mod live;
mod locks;
mod probes;
mod rt_app;
mod rules;
mod run_command;
mod separating;
mod soak;
mod support;
mod tag_commands;
mod untagged;
mod verifier;

fn main() -> std::process::ExitCode {
    let tests = [
        // One line for each module.
        lab::tests(),
        live::tests(),
        locks::tests(),
        access::tests(),
        admission::tests(),
        agent::tests(),
        audit::tests(),
        probes::tests(),
        domains::tests(),
        faults::tests(),
        isolation::tests(),
        jobs::tests(),
        habits::tests(),
        allowances::tests(),
        guarantees::tests(),
        invariants::tests(),
        verifier::tests(),
        lifecycle::tests(),
        rt_app::tests(),
        rules::tests(),
        separating::tests(),
        untagged::tests(),
        run_command::tests(),
        soak::tests(),
        tag_commands::tests(),
        exec::tests(),
        config::tests(),
    ];
    harness::main(&tests.concat())
}
