//! The soak: stress-ng beside tagged threads that come and go, under our loaded scheduler.
//!
//! A short one is a test in tests/vm, which includes this file. The caller watches the kernel's log.

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use procfs::process::Process;
use procfs::{Current, Meminfo};
use scx_llzl::clock;
use scx_llzl::experiment::generate::Periodic;
use scx_llzl::run::Under;
use scx_llzl::run::table::{self, Options, available_cpus};
use scx_llzl::runtime::control;
use scx_llzl::runtime::preflight::Machine;
use scx_llzl::sys::child::end_with_parent;
use scx_llzl::tag::Tag;
use scx_llzl::time::Span;

const STRESSORS: [&str; 6] = ["switch", "yield", "schedpolicy", "fork", "futex", "affinity"];
const ROUND: Span = Span::millis(600);
/// Allocators and the kernel's caches move by this much without leaking.
const FLAT: Memory = Memory { agent_kb: 1024, kernel_kb: 4096 };

#[derive(Debug, Clone, Copy, Default)]
pub struct Memory {
    /// The agent's resident heap and stacks.
    pub agent_kb: i64,
    /// The kernel's unreclaimable slabs, which hold BPF's task storage.
    pub kernel_kb: i64,
}

#[derive(Debug, Default)]
pub struct Findings {
    pub tags: usize,
    pub jobs: u64,
    /// One stressor takes real-time classes above ours, so a miss is no fault here.
    pub missed: u64,
    pub growth: Memory,
    tags_left: usize,
    reloaded: bool,
}

/// Runs rounds of newly tagged threads for `length`.
pub fn run(length: Span, seed: u64) -> Result<Findings> {
    let status = control::status()?;
    let agent = Process::new(status.pid.cast_signed())?;
    let loads = || Machine::this().read("sys/kernel/sched_ext/enable_seq");
    let first_load = loads();
    let mut stress = stress(length).spawn().context("cannot run stress-ng; install it")?;
    let (mut found, mut samples) = (Findings::default(), Vec::new());
    let end = clock::now() + length;
    while clock::now() < end {
        round(Under::Policy(status.policy), seed, samples.len() as u64, &mut found)?;
        samples.push(memory(&agent)?);
        if samples.len().is_multiple_of(20) {
            eprintln!("  {} to go, after {} tags", end - clock::now(), found.tags);
        }
    }
    let stressed = stress.wait()?;
    ensure!(stressed.success(), "stress-ng failed ({stressed})");
    found.growth = growth(&samples);
    found.tags_left = control::list()?.len();
    found.reloaded = loads() != first_load;
    Ok(found)
}

impl Findings {
    pub fn check(&self) -> Result<()> {
        ensure!(!self.reloaded, "the scheduler was ejected or reloaded");
        ensure!(self.tags_left == 0, "{} tags outlived their threads", self.tags_left);
        let Memory { agent_kb, kernel_kb } = self.growth;
        ensure!(agent_kb <= FLAT.agent_kb, "the agent grew by {agent_kb} kB");
        ensure!(kernel_kb <= FLAT.kernel_kb, "the kernel grew by {kernel_kb} kB");
        Ok(())
    }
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
fn round(under: Under, seed: u64, number: u64, found: &mut Findings) -> Result<()> {
    let cpus = available_cpus()?.len();
    let tasks = Periodic { cpus, tasks: 4 * cpus, ..Periodic::baseline(0.7) };
    let tasks = tasks.generate(seed, number)?;
    let outcome = table::run(&tasks, under, &Options::new(ROUND))?.outcome;
    let tag = Tag::new(Span::millis(1), Span::millis(10), None)?;
    let tag_self = move || control::tag(&[nix::unistd::gettid().as_raw()], tag);
    std::thread::spawn(tag_self).join().ok().context("a tagged thread panicked")??;
    found.tags += tasks.len() + 1;
    found.jobs += outcome.jobs;
    found.missed += outcome.missed.unwrap_or_default();
    Ok(())
}

fn memory(agent: &Process) -> Result<Memory> {
    let agent_kb = agent.status()?.rssanon.context("/proc has no RssAnon")?;
    let kernel = Meminfo::current()?.s_unreclaim.context("/proc has no SUnreclaim")?;
    Ok(Memory { agent_kb: agent_kb.cast_signed(), kernel_kb: kernel.cast_signed() / 1024 })
}

/// From the least of the second quarter of the samples to the least of the last. The first quarter
/// is warm-up, and taking the least ignores memory that is only waiting to be freed.
fn growth(samples: &[Memory]) -> Memory {
    let quarter = (samples.len() / 4).max(1);
    let change = |field: fn(&Memory) -> i64| {
        let early = samples.iter().skip(samples.len() / 4).take(quarter).map(field).min();
        let late = samples.iter().rev().take(quarter).map(field).min();
        late.unwrap_or_default() - early.unwrap_or_default()
    };
    Memory { agent_kb: change(|kb| kb.agent_kb), kernel_kb: change(|kb| kb.kernel_kb) }
}
