//! `tag`: make running threads real-time.

use std::process::ExitCode;

use crate::runtime::control;
use crate::runtime::preflight::Machine;
use crate::tag::{Tag, Tid};
use crate::text::printable;
use crate::time::Span;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The most CPU time that one job needs, such as 250us or 1.5ms
    #[arg(long, value_name = "T")]
    wcet: Span,
    /// How soon after its release a job must finish
    #[arg(long, value_name = "T")]
    deadline: Span,
    /// The least time between two releases [default: the deadline]
    #[arg(long, value_name = "T")]
    period: Option<Span>,
    #[command(flatten)]
    threads: Threads,
}

/// The threads that `tag` or `untag` changes.
#[derive(Debug, clap::Args)]
pub struct Threads {
    /// Thread ids, as `ps -eLo tid,comm` shows them; a process id means its main thread only
    #[arg(value_name = "TID", required = true, value_parser = clap::value_parser!(Tid).range(1..))]
    tids: Vec<Tid>,
}

impl Threads {
    /// Each id once. Fails where ids would mean other threads to the scheduler.
    pub fn tids(mut self) -> anyhow::Result<Vec<Tid>> {
        if let Err(foreign) = Machine::this().check_pid_namespace() {
            control::status()?;
            return Err(foreign);
        }
        self.tids.sort_unstable();
        self.tids.dedup();
        Ok(self.tids)
    }
}

impl Args {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let tag = Tag::new(self.wcet, self.deadline, self.period)?;
        if let Some(warning) = control::tag(&self.threads.tids()?, tag)? {
            eprintln!("warning: {}", printable(&warning));
        }
        Ok(ExitCode::SUCCESS)
    }
}
