//! Running our commands and the shell's.

use std::process::{Child, Command};

use scx_llzl::outcome::Outcomes;
use scx_llzl::tag::Tid;

use crate::harness::Lab;

/// A command that has ended.
#[derive(Debug)]
pub struct Ran {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    /// The standard output of a command that must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "the command failed:\n{}{}", self.stdout, self.stderr);
        self.stdout
    }
}

/// A child that runs beside the test, until this is dropped.
#[derive(Debug)]
pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self(command.spawn().unwrap())
    }

    /// One that does nothing.
    pub fn sleeper() -> Self {
        Self::spawn(Command::new("sleep").arg("60"))
    }

    /// Of its main thread.
    pub fn tid(&self) -> Tid {
        self.0.id().cast_signed()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

pub fn llzl(args: &[&str]) -> Ran {
    Ran::of(Command::new("scx_llzl").args(args))
}

pub fn sh(script: &str) -> Ran {
    Ran::of(Command::new("sh").args(["-c", script]))
}

/// `scx_llzl run ARGS --json`, on the test's engine.
#[track_caller]
pub fn run_json(lab: &Lab, args: &[&str]) -> Outcomes {
    let ran = llzl(&[&["run", "--json", "--engine", lab.engine.name()], args].concat());
    eprint!("{}", ran.stderr);
    serde_json::from_str(&ran.success()).unwrap()
}
