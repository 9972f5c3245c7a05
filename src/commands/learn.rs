//! `learn`: watch running threads, and suggest their tags.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::input::check_duration;
use crate::bad_input;
use crate::error::exit_after;
use crate::learn::{self, Headroom, Lesson, Plan, Target};
use crate::paths::check_distinct;
use crate::runtime::control::Setup;
use crate::tag::Tid;
use crate::text::printable;
use crate::time::Span;

/// How long a process or a cgroup is watched for.
const DEFAULT_DURATION: Span = Span::secs(10);
const SEEN_TOO_LITTLE: u8 = 3;

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("target").required(true))]
pub struct Args {
    /// Watch running processes and their descendants
    #[arg(long, group = "target", num_args = 1.., value_delimiter = ',', value_parser = clap::value_parser!(Tid).range(1..))]
    pid: Vec<Tid>,
    /// Watch a cgroup and those below it, such as robot-arm.service
    #[arg(long, group = "target", value_name = "PATH")]
    cgroup: Option<String>,
    /// How long to watch; Ctrl-C ends it sooner [default: until a command exits, or else 10s]
    #[arg(long, value_name = "T")]
    duration: Option<Span>,
    /// Write rules for --config
    #[arg(long, value_name = "FILE")]
    rules: Option<PathBuf>,
    /// Write a job table for admit, sim and run
    #[arg(long, value_name = "FILE")]
    table: Option<PathBuf>,
    /// How far each WCET is above the worst job seen
    #[arg(long, value_name = "PERCENT", default_value = "25", value_parser = parse_headroom)]
    headroom: Headroom,
    /// The size of each CPU's buffer of events
    #[arg(long, value_name = "KIB", default_value_t = 2048, value_parser = clap::value_parser!(u32).range(8..=262_144))]
    buffer: u32,
    /// Print one JSON document; a command's own output then goes to standard error
    #[arg(long)]
    json: bool,
    /// A command to run and watch, and its arguments
    #[arg(group = "target", trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

fn parse_headroom(text: &str) -> Result<Headroom, &'static str> {
    let percent = text.trim().trim_end_matches('%').parse().ok().filter(|&percent| percent <= 1000);
    percent.map(Headroom::new).ok_or("give a whole percentage from 0 to 1000, such as 25")
}

impl Args {
    pub fn run(self) -> Result<ExitCode> {
        check_duration(self.duration)?;
        check_distinct(&[("--rules", self.rules.as_deref()), ("--table", self.table.as_deref())])?;
        self.rules.iter().chain(&self.table).try_for_each(|path| check_writable(path))?;
        let lesson = self.learn()?;
        for warning in &lesson.warnings {
            eprintln!("warning: {}", printable(warning));
        }
        let saved = if lesson.rules.is_empty() { Ok(()) } else { self.save(&lesson) };
        let text =
            if self.json { serde_json::to_string(&lesson)? + "\n" } else { lesson.to_string() };
        let shown = io::stdout().write_all(text.as_bytes());
        saved?;
        exit_after(shown, if lesson.rules.is_empty() { SEEN_TOO_LITTLE } else { 0 })
    }

    fn learn(&self) -> Result<Lesson> {
        let platform = Setup::here()?.platform();
        let target = match (&self.pid[..], &self.cgroup) {
            (pids @ [_, ..], _) => Target::processes(pids)?,
            (_, Some(cgroup)) => Target::cgroup(cgroup)?,
            _ => Target::Command(self.command.clone()),
        };
        let plan = Plan {
            duration: self.duration.or(self.command.is_empty().then_some(DEFAULT_DURATION)),
            buffer_kib: self.buffer,
            diverts_output: self.json,
        };
        let spinner = ProgressBar::new_spinner()
            .with_style(ProgressStyle::with_template("{spinner} {wide_msg}")?)
            .with_finish(ProgressFinish::AndClear);
        let of = plan.duration.map_or(String::new(), |duration| format!(" of {duration}"));
        let seen = learn::watch(&target, &plan, |time, threads, wake_ups| {
            let seconds = time.to_std().as_secs();
            spinner.set_message(format!(
                "watched for {seconds}s{of}; threads: {threads}, wake-ups: {wake_ups}; Ctrl-C ends it"
            ));
            spinner.tick();
        })?;
        spinner.set_message("looking for rhythms");
        let cgroup = if let Target::Cgroup(path) = target { Some(path) } else { None };
        Ok(Lesson::new(&seen, self.headroom, platform, cgroup.as_deref()))
    }

    fn save(&self, lesson: &Lesson) -> Result<()> {
        let write = |path: &Path, content: &[u8]| {
            fs::write(path, content).with_context(|| format!("cannot write {}", path.display()))
        };
        self.rules.iter().try_for_each(|path| write(path, lesson.rules_file().as_bytes()))?;
        self.table.iter().try_for_each(|path| write(path, &lesson.table_file()?))
    }
}

/// Finds out before a long watch, and leaves the file as it was.
fn check_writable(path: &Path) -> Result<()> {
    let opened = match path.exists() {
        true => File::options().write(true).open(path),
        false => tempfile::tempfile_in(Path::new(".").join(path).parent().unwrap_or(path)),
    };
    if let Err(error) = opened {
        bad_input!("cannot write {}: {error}; give another file", path.display());
    }
    Ok(())
}
