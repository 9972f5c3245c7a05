//! Choosing the margin by the machine's own latency, and saying when that outgrows it.

use std::sync::{Arc, mpsc};
use std::{io, thread};

use log::warn;
use procfs::FromRead;
use procfs::process::Schedstat;

use crate::clock::{now, sleep_until};
use crate::cpus::CpuSet;
use crate::runtime::bpf::Bpf;
use crate::runtime::preflight::Machine;
use crate::runtime::thread::{Thread, of_process};
use crate::runtime::{Engine, Settings};
use crate::sys::sched::{Class, THIS_THREAD, set_affinity, set_class};
use crate::sys::spin;
use crate::time::Span;

/// The margins to choose from, in microseconds. Coarse steps give a machine the same one at each start.
const STEPS: [i64; 13] = [50, 75, 100, 150, 200, 300, 400, 600, 800, 1000, 1500, 2000, 3000];
const MOST_CPUS: usize = 8;
const BUSY_NAPS: (usize, Span) = (64, Span::micros(230));
/// Long enough for a deep idle state to be worth entering.
const IDLE_NAPS: (usize, Span) = (8, Span::millis(5));
const PATIENCE: Span = Span::secs(1);
const NAME: &str = "llzl-measure";
const STACK_BYTES: usize = 64 << 10;
/// One or two slow moments are no reason to change the margin.
const FEWEST_LAPSES: u64 = 3;

/// How long the slowest CPU takes from a timer's expiry to the thread that it wakes.
#[derive(Debug, Clone, Copy)]
struct Latency {
    /// While every CPU is busy.
    busy: Span,
    /// Until the thread is runnable, from idle.
    idle: Span,
}

impl Latency {
    fn measure(cpus: CpuSet) -> io::Result<Self> {
        let cpus: Vec<usize> = cpus.iter().step_by(cpus.len().div_ceil(MOST_CPUS).max(1)).collect();
        let idle = slowest(&cpus, || usual(IDLE_NAPS, time_spent_runnable))?;
        let measuring = Arc::new(());
        for &cpu in &cpus {
            let measuring = Arc::downgrade(&measuring);
            start(cpu, Class::Ordinary, move |placed| {
                while placed.is_ok() && measuring.strong_count() > 0 {
                    spin::briefly();
                }
            })?;
        }
        Ok(Self { busy: slowest(&cpus, || usual(BUSY_NAPS, || Span::ZERO))?, idle })
    }

    /// A preemption is a timer, a decision, a kick and a switch, each about as long as a wake-up. A fifth
    /// is for a kernel thread that interrupts. A polled timer and a decision in Rust take longer.
    fn margin(self, engine: Engine, polled: bool) -> Span {
        let (wake_ups, least) = match engine {
            Engine::Kernel if polled => (13, Span::micros(200)),
            Engine::Kernel => (5, Span::ZERO),
            Engine::User => (25, Span::ZERO),
        };
        step_above((self.busy * wake_ups + (self.idle - self.busy).max(Span::ZERO)).max(least))
    }
}

fn step_above(need: Span) -> Span {
    let steps = STEPS.map(Span::micros);
    steps.into_iter().find(|&step| step >= need).unwrap_or(steps[STEPS.len() - 1])
}

/// Starts a thread, which is told whether it got `class` and `cpu`. Nobody waits for its end, as a
/// real-time thread may never let it run.
fn start(
    cpu: usize,
    class: Class,
    body: impl FnOnce(io::Result<()>) + Send + 'static,
) -> io::Result<()> {
    let place = move || {
        set_class(THIS_THREAD, class)?;
        set_affinity(THIS_THREAD, CpuSet::from_iter([cpu]))
    };
    let builder = thread::Builder::new().name(NAME.into()).stack_size(STACK_BYTES);
    builder.spawn(move || body(place())).map(drop)
}

/// The most that `probe` gives, run on all of `cpus` at once. Our own cpuset may leave some out.
fn slowest(cpus: &[usize], probe: fn() -> Span) -> io::Result<Span> {
    let (sender, results) = mpsc::channel();
    for &cpu in cpus {
        let sender = sender.clone();
        start(cpu, Class::Fifo(99), move |placed| _ = sender.send(placed.map(|()| probe())))?;
    }
    let end = now() + PATIENCE;
    let results = cpus.iter().map_while(|_| results.recv_timeout((end - now()).to_std()).ok());
    let slowest = results.max_by_key(|result| result.as_ref().ok().copied());
    slowest.unwrap_or_else(|| Err(io::Error::other("none got a CPU")))
}

/// The median of how late the naps end, less what the clock `excused` gains meanwhile.
fn usual((count, length): (usize, Span), excused: impl Fn() -> Span) -> Span {
    let nap = |_| {
        let (before, end) = (excused(), now() + length);
        sleep_until(end);
        now() - end - (excused() - before)
    };
    let mut delays: Vec<Span> = (0..count).map(nap).collect();
    delays.sort();
    delays[count / 2].max(Span::ZERO)
}

/// How long this thread has waited for a CPU, as it may behind SCHED_DEADLINE. Not every kernel says.
fn time_spent_runnable() -> Span {
    let counts = Schedstat::from_file("/proc/thread-self/schedstat");
    Span(counts.map_or(0, |counts| counts.run_delay.cast_signed()))
}

/// The margin for jobs on `cpus`, and what to say of it.
pub fn measure(settings: &Settings, cpus: CpuSet) -> (Span, String) {
    let (margin, reason) = match Latency::measure(cpus) {
        Ok(latency @ Latency { busy, idle }) => (
            latency.margin(settings.engine, Machine::this().is_preempt_rt()),
            format!("a timer wakes a thread in {busy} on a busy CPU and {idle} on an idle one"),
        ),
        Err(error) => (
            settings.margin(),
            format!("latency cannot be measured with a SCHED_FIFO thread ({error})"),
        ),
    };
    // One that is stuck behind a real-time thread would keep our files open, even after our death.
    let ours = of_process(std::process::id().cast_signed()).into_iter().flat_map(Thread::open);
    ours.filter(|it| it.name == NAME).for_each(|it| _ = set_affinity(it.tid, CpuSet::ALL));
    (margin, format!("{reason}, so the margin is {margin}; --margin sets another"))
}

/// Watches the timers and switches that took longer than the margin. It does not widen that, which would
/// take back what admission has promised.
#[derive(Default)]
pub struct Lapses {
    /// The worst that has been told of.
    told: Span,
}

impl Lapses {
    pub fn attend(&mut self, margin: Span, bpf: &Bpf) {
        let (count, worst) = (bpf.tables.lapses(), Span(bpf.tables.worst_lapse()));
        if count >= FEWEST_LAPSES && worst > self.told * 2 {
            self.told = worst;
            let enough = step_above(worst).max(worst);
            warn!(
                "{count} timers or switches have taken longer than the margin of {margin}, and the slowest {worst}; deadlines can be missed by as much. See `scx_llzl doctor`, or start again with --margin {enough}"
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn margin(busy: i64, idle: i64, engine: Engine, polled: bool) -> i64 {
        let latency = Latency { busy: Span::micros(busy), idle: Span::micros(idle) };
        latency.margin(engine, polled).0 / 1000
    }

    #[test]
    fn a_quick_machine_has_room_for_a_short_cycle() {
        assert_eq!(margin(4, 2, Engine::Kernel, false), 50);
        assert_eq!(margin(4, 2, Engine::Kernel, true), 200);
        assert_eq!(margin(4, 2, Engine::User, false), 100);
    }

    #[test]
    fn leaving_a_deep_idle_state_counts_once() {
        assert_eq!(margin(4, 350, Engine::Kernel, false), 400);
    }

    #[test]
    fn a_hopeless_machine_gets_the_widest_step() {
        assert_eq!(margin(9000, 9000, Engine::Kernel, false), 3000);
    }
}
