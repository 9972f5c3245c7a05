//! A soak of stress-ng beside periodic sets that come and go.

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use scx_llzl::clock;
use scx_llzl::experiment::generate::Periodic;
use scx_llzl::run::Under;
use scx_llzl::run::table::{self, Options, available_cpus};
use scx_llzl::runtime::control;
use scx_llzl::sys::child::end_with_parent;
use scx_llzl::tag::Tag;
use scx_llzl::time::Span;

use super::health::{Health, Watch};

const STRESSORS: [&str; 6] = ["switch", "yield", "schedpolicy", "fork", "futex", "affinity"];
const ROUND: Span = Span::millis(600);

#[derive(Debug, Default)]
pub struct Counts {
    pub tags: usize,
    pub jobs: u64,
    /// One stressor takes real-time classes above ours, so a few misses are no fault.
    pub missed: u64,
}

/// Runs rounds of newly tagged threads for `length`.
pub fn run(length: Span, seed: u64) -> Result<(Counts, Health)> {
    let (under, mut watch) = (Under::Policy(control::status()?.policy), Watch::start()?);
    let mut stress = stress(length).spawn().context("cannot run stress-ng; install it")?;
    let mut found = Counts::default();
    let end = clock::now() + length;
    for number in (0..).take_while(|_| clock::now() < end) {
        round(under, seed, number, &mut found)?;
        watch.sample()?;
        if number % 20 == 19 {
            eprintln!("  {} to go, after {} tags", end - clock::now(), found.tags);
        }
    }
    let stressed = stress.wait()?;
    ensure!(stressed.success(), "stress-ng failed ({stressed})");
    Ok((found, watch.finish()?))
}

fn stress(length: Span) -> Command {
    let seconds = length.ratio(Span::secs(1)).ceil().to_string();
    let mut command = Command::new("stress-ng");
    command.args(["--quiet", "--temp-path", "/tmp", "--timeout", &seconds]).stdout(Stdio::null());
    for stressor in STRESSORS {
        command.args([&format!("--{stressor}"), "1"]);
    }
    end_with_parent(&mut command);
    command
}

/// A periodic set that is tagged and untagged, and a thread that exits with its tag.
fn round(under: Under, seed: u64, number: u64, found: &mut Counts) -> Result<()> {
    let cpus = available_cpus()?.len();
    let tasks = Periodic { cpus, tasks: 4 * cpus, ..Periodic::baseline(0.7) };
    let tasks = tasks.generate(seed, number)?;
    let outcome = table::run_scenario(&tasks.clone().into(), under, &Options::new(ROUND))?.outcome;
    let tag = Tag::new(Span::millis(1), Span::millis(10), None)?;
    let tag_self = move || control::tag(&[nix::unistd::gettid().as_raw()], tag);
    std::thread::spawn(tag_self).join().ok().context("a tagged thread panicked")??;
    found.tags += tasks.len() + 1;
    found.jobs += outcome.jobs;
    found.missed += outcome.missed.unwrap_or_default();
    Ok(())
}
