//! What every soak asks of the scheduler: that it stays loaded, and leaks neither tags nor memory.

use anyhow::{Context, Result, ensure};
use procfs::process::Process;
use procfs::{Current, Meminfo};
use scx_llzl::clock::{now, sleep_until};
use scx_llzl::runtime::control;
use scx_llzl::runtime::preflight::Machine;
use scx_llzl::time::Span;

/// Allocators and the kernel's caches move by this much without leaking.
const FLAT: Memory = Memory { agent_kb: 1024, kernel_kb: 4096 };
/// A thread can be joined a little before the scheduler sees it exit.
const EXITING: Span = Span::secs(2);

#[derive(Debug, Clone, Copy)]
pub struct Memory {
    /// The agent's resident heap and stacks.
    pub agent_kb: i64,
    /// The kernel's unreclaimable slabs, which hold BPF's task storage.
    pub kernel_kb: i64,
}

pub struct Watch {
    agent: Process,
    first_load: Option<String>,
    samples: Vec<Memory>,
}

#[derive(Debug)]
pub struct Health {
    pub growth: Memory,
    tags_left: usize,
    reloaded: bool,
}

impl Watch {
    pub fn start() -> Result<Self> {
        let agent = Process::new(control::status()?.pid.cast_signed())?;
        Ok(Self { agent, first_load: loads(), samples: Vec::new() })
    }

    /// To be called at a steady pace.
    pub fn sample(&mut self) -> Result<()> {
        let agent_kb = self.agent.status()?.rssanon.context("/proc has no RssAnon")?.cast_signed();
        let kernel = Meminfo::current()?.s_unreclaim.context("/proc has no SUnreclaim")?;
        self.samples.push(Memory { agent_kb, kernel_kb: kernel.cast_signed() / 1024 });
        Ok(())
    }

    /// Once every tagged thread has ended.
    pub fn finish(self) -> Result<Health> {
        let end = now() + EXITING;
        while !control::list()?.is_empty() && now() < end {
            sleep_until(now() + Span::millis(10));
        }
        let (tags_left, reloaded) = (control::list()?.len(), loads() != self.first_load);
        Ok(Health { growth: growth(&self.samples), tags_left, reloaded })
    }
}

impl Health {
    pub fn check(&self) -> Result<()> {
        ensure!(!self.reloaded, "the scheduler was ejected or reloaded");
        ensure!(self.tags_left == 0, "{} tags outlived their threads", self.tags_left);
        let Memory { agent_kb, kernel_kb } = self.growth;
        ensure!(agent_kb <= FLAT.agent_kb, "the agent grew by {agent_kb} kB");
        ensure!(kernel_kb <= FLAT.kernel_kb, "the kernel grew by {kernel_kb} kB");
        Ok(())
    }
}

fn loads() -> Option<String> {
    Machine::this().read("sys/kernel/sched_ext/enable_seq")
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
