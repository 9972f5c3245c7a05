//! `exec`: run a command whose SCHED_DEADLINE requests become tags.

use std::ffi::OsString;
use std::process::ExitCode;

use crate::exec;
use crate::tag::{Tag, Wishes};
use crate::time::Span;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Tag the command's main thread: the most CPU time that one job needs, such as 1.5ms
    #[arg(long, value_name = "T", requires = "deadline")]
    wcet: Option<Span>,
    /// How soon after its release a job of the main thread must finish
    #[arg(long, value_name = "T", requires = "wcet")]
    deadline: Option<Span>,
    /// The least time between two of its releases [default: the deadline]
    #[arg(long, value_name = "T", requires = "wcet")]
    period: Option<Span>,
    #[command(flatten)]
    wishes: Wishes,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

impl Args {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let times = self.wcet.zip(self.deadline);
        let tag =
            times.map(|(wcet, deadline)| Tag::new(wcet, deadline, self.period)).transpose()?;
        exec::run(&self.command, tag, self.wishes)
    }
}
