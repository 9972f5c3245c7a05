//! Programs under `exec`.

mod absence;
mod likeness;
mod memory;
mod process;
mod requests;

use std::io::{self, BufRead, BufReader, PipeReader, Write};
use std::process::{Child, Command, Stdio};

use scx_llzl::tag::Tid;

use crate::harness::Test;

pub fn tests() -> Vec<Test> {
    [requests::tests(), likeness::tests(), process::tests(), memory::tests(), absence::tests()]
        .concat()
}

/// The start of a `chrt` command that asks for SCHED_DEADLINE, from milliseconds.
fn chrt(runtime: u64, deadline: u64, period: u64) -> String {
    let [runtime, deadline, period] = [runtime, deadline, period].map(|ms| ms * 1_000_000);
    format!("chrt -d -T {runtime} -D {deadline} -P {period}")
}

/// A shell under `exec`, to which a test types.
struct Shell {
    process: Child,
    output: BufReader<PipeReader>,
}

impl Shell {
    fn start() -> Self {
        Self::from("scx_llzl exec")
    }

    fn from(launcher: &str) -> Self {
        let (output, writer) = io::pipe().unwrap();
        let process = Command::new("sh")
            .args(["-c", &format!("exec {launcher} -- sh")])
            .stdin(Stdio::piped())
            .stdout(writer.try_clone().unwrap())
            .stderr(writer)
            .spawn()
            .unwrap();
        let mut shell = Self { process, output: BufReader::new(output) };
        shell.succeed("true");
        shell
    }

    fn tid(&self) -> Tid {
        self.process.id().cast_signed()
    }

    /// Whether the line succeeded, and what it and the supervisor printed.
    fn enter(&mut self, line: &str) -> (bool, String) {
        writeln!(self.process.stdin.as_ref().unwrap(), "{line}\necho status $?").unwrap();
        let mut printed = String::new();
        for output in (&mut self.output).lines().map(Result::unwrap) {
            match output.strip_prefix("status ") {
                Some(status) => return (status == "0", printed),
                None => printed += &(output + "\n"),
            }
        }
        panic!("the shell ended at `{line}`:\n{printed}");
    }

    #[track_caller]
    fn succeed(&mut self, line: &str) -> String {
        let (succeeded, printed) = self.enter(line);
        assert!(succeeded, "{line}:\n{printed}");
        printed
    }

    #[track_caller]
    fn fail(&mut self, line: &str, expected: &[&str]) {
        let (succeeded, printed) = self.enter(line);
        assert!(
            !succeeded && expected.iter().all(|text| printed.contains(text)),
            "{line}:\n{printed}"
        );
    }

    /// Starts a child that only sleeps.
    fn sleeper(&mut self) -> Tid {
        self.succeed("sleep 1000 & echo $!").trim().parse().unwrap()
    }

    #[track_caller]
    fn assert_shows(&mut self, tid: Tid, expected: &[&str]) {
        let shown = self.succeed(&format!("chrt -p {tid}"));
        assert!(expected.iter().all(|text| shown.contains(text)), "{shown}");
    }
}
