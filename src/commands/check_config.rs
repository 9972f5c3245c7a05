//! `check-config`: try a config file without tagging anything.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use crate::runtime::config::Config;
use crate::runtime::thread::{self, Thread};
use crate::text::table;

const HEADER: [&str; 8] =
    ["tid", "name", "wcet", "deadline", "period", "allowance", "guarantee", "trusted"];

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A file for --config
    file: PathBuf,
}

impl Args {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let config = Config::load(&self.file)?;
        let row = |thread: Thread| {
            let (tag, wishes) = config.terms_for(&thread)?;
            let who = [thread.tid.to_string(), thread.name];
            let times = [tag.wcet, tag.deadline, tag.period].map(|time| time.to_string());
            let cap = [wishes.allowance.map_or("-".into(), |cap| cap.to_string())];
            let switches = [wishes.guarantee, wishes.trusted]
                .map(|is_on| if is_on { "yes" } else { "no" }.to_owned());
            Some([&who[..], &times, &cap, &switches].concat())
        };
        let rows: Vec<_> = thread::all().filter_map(row).collect();
        let mut out = io::stdout();
        writeln!(
            out,
            "the file is valid; rules: {}, threads that match now: {}",
            config.len(),
            rows.len()
        )?;
        if !rows.is_empty() {
            write!(out, "{}", table(&HEADER, 2, &rows))?;
        }
        Ok(ExitCode::SUCCESS)
    }
}
