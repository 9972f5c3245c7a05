//! `doctor`: check the machine, and say what to change.

use std::fmt::Write as _;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use serde::Serialize;

use crate::bad_input;
use crate::doctor::{self, Check, Status};
use crate::error::exit_after;
use crate::runtime::preflight::Machine;
use crate::text::printable;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Print one JSON document
    #[arg(long)]
    json: bool,
    /// Examine the sys/ and proc/ in this folder, such as a copy of another machine's
    #[arg(long, value_name = "DIR", default_value = "/")]
    root: PathBuf,
}

#[derive(Serialize)]
struct Report {
    can_run: bool,
    checks: Vec<Check>,
}

impl Args {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        if !self.root.join("proc").is_dir() {
            bad_input!(
                "{} has no proc/; give --root a folder with sys/ and proc/",
                self.root.display()
            );
        }
        let checks = doctor::examine(&Machine::at(self.root));
        let can_run = checks.iter().all(|check| check.finding.status != Status::Error);
        let report = Report { can_run, checks };
        let text = if self.json { serde_json::to_string(&report)? } else { report.text()? };
        exit_after(writeln!(io::stdout(), "{text}"), u8::from(!can_run))
    }
}

impl Report {
    fn text(&self) -> Result<String, std::fmt::Error> {
        let mut text = String::new();
        for Check { name, finding } in &self.checks {
            writeln!(text, "{:8} {name}: {}", finding.status, printable(&finding.found))?;
            if let Some(advice) = &finding.advice {
                writeln!(text, "{:8} to do: {}", "", printable(advice))?;
            }
        }
        let verdict =
            if self.can_run { "can run here" } else { "cannot run until the errors are fixed" };
        Ok(format!("{text}\nThe scheduler {verdict}."))
    }
}
