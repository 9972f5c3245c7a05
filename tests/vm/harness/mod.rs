//! Runs tests in the lab's guests. One executable plays three parts: the [`host`] boots guests and
//! reports, the supervisor in each [`guest`] runs its tests in turn, and each test is a process.

mod guest;
mod host;
mod kernel_log;
mod programs;
mod test;

use std::process::ExitCode;

use serde::{Deserialize, Serialize};
pub use test::{Kernel, Lab, Test};

/// Followed by the tests' full names.
const SUPERVISE: &str = "--supervise";
/// Followed by one test's full name, and perhaps a role.
const RUN_BODY: &str = "--run-body";

/// One test's result. The supervisor prints it as a line of JSON.
#[derive(Debug, Serialize, Deserialize)]
struct Verdict {
    name: String,
    passed: bool,
    output: String,
}

pub fn main(tests: &[Test]) -> ExitCode {
    let cases: Vec<_> = tests.iter().flat_map(Test::cases).collect();
    let find = |name: &str| *cases.iter().find(|case| case.name() == name).expect("a test's name");
    let args: Vec<String> = std::env::args().skip(1).collect();
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [SUPERVISE, ref names @ ..] => guest::supervise(names.iter().copied().map(find)),
        [RUN_BODY, name] => find(name).run_body(None),
        [RUN_BODY, name, role] => find(name).run_body(Some(role)),
        _ => return host::run(&cases),
    }
    ExitCode::SUCCESS
}
