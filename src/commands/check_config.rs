//! `check-config`: try a config file without tagging anything.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use crate::runtime::config::Config;
use crate::runtime::thread::{self, Thread};
use crate::text::table;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A file for --config
    file: PathBuf,
}

impl Args {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let config = Config::load(&self.file)?;
        let row = |thread: Thread| {
            let tag = config.tag_for(&thread)?;
            let times = [tag.wcet, tag.deadline, tag.period].map(|time| time.to_string());
            Some([thread.tid.to_string(), thread.name].into_iter().chain(times).collect())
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
            write!(out, "{}", table(&["tid", "name", "wcet", "deadline", "period"], 2, &rows))?;
        }
        Ok(ExitCode::SUCCESS)
    }
}
