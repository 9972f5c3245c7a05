//! Tests on real kernels, in the lab's guests. docs/testing.md says how to run and write them.

#![allow(clippy::unwrap_used)]
#![allow(dead_code, unused_imports)]

mod harness;
mod lab;
mod run_command;
mod soak;
mod support;

fn main() -> std::process::ExitCode {
    let tests = [
        // One line for each module.
        lab::tests(),
        run_command::tests(),
        soak::tests(),
    ];
    harness::main(&tests.concat())
}
