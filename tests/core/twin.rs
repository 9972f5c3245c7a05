//! Holds the BPF half's decisions to this module's.
//!
//! src/bpf/policy.h and queue.h use no kernel helper, so tests/twin/driver.c can compile them for
//! the host. Both sides get the same seeded events, and every decision and alarm must be the same.

use std::fmt::Write;
use std::fs::File;
use std::process::Command;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Decision, Job, Machine, Policy};
use crate::cpus::CpuSet;
use crate::time::{Instant, Span};

/// In the order of `enum policy` in intf.h.
const POLICIES: [Policy; 4] = [Policy::LlzlPlus, Policy::Llzl, Policy::Edzl, Policy::Edf];
const NO_SEAT: i64 = 64;

/// The driver's input, and the lines that it must answer with.
#[derive(Default)]
struct Script {
    input: String,
    expected: Vec<(u64, String)>,
}

/// One machine's random history. Times are small numbers, so that ties are common.
struct History<'a> {
    script: &'a mut Script,
    seed: u64,
    rng: ChaCha8Rng,
    machine: Machine,
    mask: u64,
    jobs: usize,
    now: Instant,
}

impl<'a> History<'a> {
    fn begin(script: &'a mut Script, seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        // Half of the histories are llzl-plus's, since it has most of the rules.
        let policy = rng.random_range(0..6usize).saturating_sub(2);
        let seats = [1, 2, 2, 3, 4, 4, 6, 64][rng.random_range(0..8)];
        let holes = if rng.random_bool(0.2) { rng.random::<u64>() >> 1 } else { 0 };
        let mask = (u64::MAX >> (64 - seats)) & !holes | 1 << (seats - 1);
        let margin = rng.random_range(0..3);
        let machine = Machine::new(POLICIES[policy], CpuSet::from_mask(mask), Span(margin));
        let jobs = seats as usize + rng.random_range(1..40);
        let mut history = Self { script, seed, rng, machine, mask, jobs, now: Instant(1000) };
        history.say("begin", &[policy as i64, margin, seats, mask as i64]);
        history
    }

    fn say(&mut self, word: &str, values: &[i64]) {
        let values: [i64; 6] = std::array::from_fn(|at| values.get(at).copied().unwrap_or(0));
        let values = values.map(|value| value.to_string()).join(" ");
        writeln!(self.script.input, "{word} {} {values}", self.now.0).unwrap();
    }

    fn any_cpu(&mut self) -> usize {
        let index = self.rng.random_range(0..self.machine.cpus().len());
        self.machine.cpus().iter().nth(index).unwrap()
    }

    fn release(&mut self) {
        let (id, last_cpu) = (self.rng.random_range(1..=self.jobs), self.any_cpu());
        let rng = &mut self.rng;
        let last_cpu = rng.random_bool(0.7).then_some(last_cpu);
        let allowed = if rng.random_bool(0.2) { rng.random::<u64>() } else { u64::MAX } & self.mask;
        let scale = [6, 25, 150][rng.random_range(0..3)];
        let release = self.now - Span(rng.random_range(0..3));
        let remaining = Span(rng.random_range(0..scale));
        // One job in ten is too late from the start, as after a late job of the same thread.
        let release = if rng.random_bool(0.1) { release - Span(scale * 2) } else { release };
        let deadline = release + remaining + Span(rng.random_range(0..scale * 2));
        let cpus = CpuSet::from_mask(allowed);
        self.machine.release(Job { id, release, deadline, remaining, cpus, last_cpu }, self.now);
        let seat = last_cpu.map_or(NO_SEAT, |cpu| cpu as i64);
        self.say("release", &[id as i64, release.0, deadline.0, remaining.0, allowed as i64, seat]);
    }

    fn remove(&mut self, id: usize) {
        self.machine.remove(id);
        self.say("remove", &[id as i64]);
    }

    fn event(&mut self) {
        let (cpu, id) = (self.any_cpu(), self.rng.random_range(1..=self.jobs));
        match self.rng.random_range(0..20) {
            0 => {
                self.machine.withhold(cpu, self.now);
                self.say("withhold", &[cpu as i64]);
            }
            1..=4 => {
                self.machine.restore(cpu);
                self.say("restore", &[cpu as i64]);
            }
            5 => {
                let [quiet, idle] = self.rng.random::<[u64; 2]>();
                self.machine.prefer(CpuSet::from_mask(quiet), CpuSet::from_mask(idle));
                self.say("prefer", &[quiet as i64, idle as i64]);
            }
            6..=8 => self.remove(id),
            _ => self.release(),
        }
    }

    /// Decides until the policy waits, and gives its alarm.
    fn settle(&mut self) -> Instant {
        loop {
            let decision = self.machine.decide(self.now);
            let line = match decision {
                Decision::Assign { job, cpu } => format!("Assign {job} {cpu}"),
                Decision::Preempt { job, cpu, victim, reason } => {
                    format!("{reason:?} {job} {cpu} {victim}")
                }
                Decision::Lose { job } => format!("Lose {job}"),
                Decision::Promote { job } => format!("Promote {job}"),
                Decision::Wait { until } => format!("Wait {}", until.unwrap_or(Instant::NEVER).0),
            };
            self.say("decide", &[]);
            self.script.expected.push((self.seed, line));
            if let Decision::Wait { until } = decision {
                return until.unwrap_or(Instant::NEVER);
            }
        }
    }

    /// Time moves to the alarm, or short of it, or past it as when a timer is late.
    fn play(mut self) {
        let (burst, pace) =
            (self.rng.random_range(3..4 + self.jobs / 5), self.rng.random_range(4..120));
        for _ in 0..60 {
            for _ in 0..self.rng.random_range(0..burst) {
                self.event();
            }
            let alarm = self.settle();
            let later = self.now + Span(self.rng.random_range(0..pace));
            self.now = if self.rng.random_bool(0.7) { later.min(alarm) } else { later };
            for cpu in self.machine.cpus().iter() {
                let done = self.machine.job_on(cpu, self.now).filter(|job| job.remaining.0 < 0);
                done.inspect(|job| self.remove(job.id));
            }
        }
    }
}

fn run_driver(input: &str) -> String {
    let directory = tempfile::tempdir().unwrap();
    let [driver, events] = ["driver", "events"].map(|name| directory.path().join(name));
    let mut compiler = Command::new("cc");
    compiler.current_dir(env!("CARGO_MANIFEST_DIR"));
    compiler.args(["-O1", "-Wall", "-Werror", "-Isrc/bpf", "tests/twin/driver.c", "-o"]);
    assert!(compiler.arg(&driver).status().expect("cc must be installed").success());
    std::fs::write(&events, input).unwrap();
    let output = Command::new(driver).stdin(File::open(events).unwrap()).output().unwrap();
    assert!(output.status.success(), "the driver failed: {}", output.status);
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_bpf_half_decides_as_the_rust_policy_does() {
    let mut script = Script::default();
    (0..1000).for_each(|seed| History::begin(&mut script, seed).play());
    let answers = run_driver(&script.input);
    for (answer, (seed, expected)) in answers.lines().zip(&script.expected) {
        assert_eq!(answer, expected, "in the history of seed {seed}");
    }
    assert_eq!(answers.lines().count(), script.expected.len());
    for kind in "Assign Lose Promote ZeroLaxity Crowd VictimLost Overload Priority".split(' ') {
        let count = answers.lines().filter(|answer| answer.starts_with(kind)).count();
        assert!(count >= 100, "the histories reach {kind} only {count} times");
    }
}
