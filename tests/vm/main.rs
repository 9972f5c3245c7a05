//! Tests on real kernels, in the lab's guests. docs/testing.md says how to run and write them.

#![allow(clippy::unwrap_used)]

mod access;
mod admission;
mod adoption;
mod agent;
mod allowances;
mod audit;
mod cgroups;
mod clients;
mod config;
mod counts;
mod domains;
mod ejection;
mod exec;
mod faults;
mod guarantees;
mod habits;
mod harness;
mod hotplug;
mod invariants;
mod isolation;
mod jobs;
mod kthreads;
mod lab;
mod learn;
mod lifecycle;
mod live;
mod loading;
mod loans;
mod locks;
mod margin;
mod misses;
mod ordinary;
mod polling;
mod probes;
mod rescue;
mod rt_app;
mod rules;
mod run_command;
mod separating;
mod service;
mod simulator;
mod soak;
mod support;
mod tag_commands;
mod untagged;
mod verifier;

fn main() -> std::process::ExitCode {
    habits::program::play_if_asked();
    let tests = [
        // One line for each module.
        lab::tests(),
        live::tests(),
        locks::tests(),
        loans::tests(),
        margin::tests(),
        misses::tests(),
        access::tests(),
        admission::tests(),
        agent::tests(),
        audit::tests(),
        probes::tests(),
        domains::tests(),
        faults::tests(),
        isolation::tests(),
        kthreads::tests(),
        jobs::tests(),
        habits::tests(),
        counts::tests(),
        allowances::tests(),
        guarantees::tests(),
        invariants::tests(),
        verifier::tests(),
        lifecycle::tests(),
        loading::tests(),
        hotplug::tests(),
        polling::tests(),
        rt_app::tests(),
        rules::tests(),
        separating::tests(),
        simulator::tests(),
        untagged::tests(),
        ordinary::tests(),
        rescue::tests(),
        ejection::tests(),
        run_command::tests(),
        service::tests(),
        soak::tests(),
        tag_commands::tests(),
        exec::tests(),
        config::tests(),
        adoption::tests(),
        learn::tests(),
        clients::tests(),
        // Last, as PREEMPT_RT polls for 2 s after a cap has bound, which would slow a test's peers.
        cgroups::tests(),
    ];
    harness::main(&tests.concat())
}
