//! `untag`: make tagged threads ordinary again.

use std::process::ExitCode;

use super::tag::Threads;
use crate::runtime::control;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    threads: Threads,
}

impl Args {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        control::untag(&self.threads.tids()?)?;
        Ok(ExitCode::SUCCESS)
    }
}
