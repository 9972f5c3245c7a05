//! Holds the core's decisions to those of `src/policy`.
//!
//! Both get the same seeded events, and every decision and alarm must be the same. Each side works out
//! a job's terms and applies its decisions with its own code.
//! host/twin.h is the other end.

use std::fmt::Write;
use std::sync::OnceLock;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use scx_llzl::cpus::CpuSet;
use scx_llzl::policy::{Booking, Decision, Job, Machine, Policy, Standing, Terms};
use scx_llzl::time::{Instant, Span};

use crate::host::Host;

/// In the order of `enum policy` in intf.h.
const POLICIES: [Policy; 4] = [Policy::LlzlPlus, Policy::Llzl, Policy::Edzl, Policy::Edf];
const NO_SEAT: i64 = 64;
const HISTORIES: u64 = 1000;

/// The host's input, and the lines that it must answer with.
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
    seats: usize,
    mask: u64,
    has_siblings: bool,
    idle: u64,
    /// How many of the jobs have lanes.
    booked_share: f64,
    jobs: usize,
    now: Instant,
}

impl<'a> History<'a> {
    fn begin(script: &'a mut Script, seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        // Half of the histories are llzl-plus's, since it has most of the rules.
        let policy = rng.random_range(0..6usize).saturating_sub(2);
        let seats = [1, 2, 2, 2, 3, 3, 4, 4, 4, 6, 6, 64][rng.random_range(0..12)];
        let holes = if rng.random_bool(0.2) { rng.random::<u64>() >> 1 } else { 0 };
        let mask = (u64::MAX >> (64 - seats)) & !holes | 1 << (seats - 1);
        let (margin, has_siblings) = (rng.random_range(0..3), rng.random_bool(0.3));
        let machine = Machine::new(POLICIES[policy], CpuSet::from_mask(mask), Span(margin));
        let jobs = seats + rng.random_range(1..40);
        let booked_share = [0.0, 0.1, 0.5, 1.0][rng.random_range(0..4)];
        let siblings = u8::from(has_siblings);
        script.input += &format!("{policy} {margin} {siblings} {seats} {}", mask.cast_signed());
        let (idle, now) = (u64::MAX, Instant(10_000));
        Self {
            script,
            seed,
            rng,
            machine,
            seats,
            mask,
            has_siblings,
            idle,
            booked_share,
            jobs,
            now,
        }
    }

    fn say(&mut self, event: char, values: &[i64]) {
        let input = &mut self.script.input;
        write!(input, " {event} {}", self.now.0).expect("a string has room");
        values.iter().for_each(|value| write!(input, " {value}").expect("a string has room"));
    }

    fn any_of(&mut self, cpus: CpuSet) -> Option<usize> {
        cpus.iter().nth(self.rng.random_range(0..cpus.len().max(1)))
    }

    fn any_job(&mut self) -> Job {
        let last_cpu = self.any_of(self.machine.cpus());
        let rng = &mut self.rng;
        let (id, last_cpu) =
            (rng.random_range(1..=self.jobs), last_cpu.filter(|_| rng.random_bool(0.7)));
        let allowed = if rng.random_bool(0.2) { rng.random::<u64>() } else { u64::MAX } & self.mask;
        let scale = [6, 25, 150][rng.random_range(0..3)];
        let release = self.now - Span(rng.random_range(0..3));
        let remaining = Span(rng.random_range(1..scale));
        // One job in ten is too late from the start, as after a late job of the same thread.
        let release = if rng.random_bool(0.1) { release - Span(scale * 2) } else { release };
        let deadline = release + remaining + Span(rng.random_range(0..scale * 2));
        Job { id, release, deadline, remaining, cpus: CpuSet::from_mask(allowed), last_cpu }
    }

    /// The core is given a tag and a grant, and the machine the terms that must follow from them.
    fn release(&mut self) {
        let mut job = self.any_job();
        // A job like one that is running makes ties among victims.
        let cpu = self.any_of(self.machine.cpus()).filter(|_| self.rng.random_bool(0.1));
        if let Some(like) = cpu.and_then(|cpu| self.machine.job_on(cpu, self.now)) {
            job = Job { id: job.id, ..like };
        }
        let (wcet, deadline) = (job.remaining.0, (job.deadline - job.release).0);
        let lane = self.any_of(job.cpus).filter(|_| self.rng.random_bool(self.booked_share));
        let pause = [20, 400][self.rng.random_range(0..2)];
        let (period, laxity) = (deadline + self.rng.random_range(0..pause), deadline - wcet);
        let [limit, allowance, early] = [(); 3].map(|()| self.rng.random_range(0..=laxity));
        let lane_deadline = deadline - early / 4;
        // A lane owes nothing for time in which it did not know of the job.
        let booked = job.release.max(self.now - Span(allowance));
        let booking = lane.map(|lane| {
            let reserve = job.laxity(booked + Span(allowance));
            Booking { lane, deadline: booked + Span(lane_deadline), reserve }
        });
        let is_trusted = self.rng.random_bool(0.5);
        let (is_settled, spare) = (self.rng.random_bool(0.7), laxity - self.machine.margin().0);
        let earned =
            if is_trusted { laxity } else { (spare - spare / 16).max(0) * i64::from(is_settled) };
        let terms =
            Terms { reserve: Span(laxity - limit.min(earned)), grace: Span(period), booking };
        self.machine.release_on(job, terms, self.now);
        if self.machine.keeps_allowances() {
            // The core makes a release's first promotion with the release itself.
            self.machine.apply(Decision::Promote { job: job.id }, self.now);
        }
        let seats = job.cpus.iter().map(|cpu| 1 << cpu).fold(0, |all, seat| all | seat);
        let seat = job.last_cpu.map_or(NO_SEAT, |cpu| cpu as i64);
        let leg = lane.map_or([0; 4], |lane| [wcet, lane_deadline, allowance, lane as i64]);
        let thread = [job.id as i64, wcet, deadline, period, is_trusted.into(), seats, seat];
        let grant = [&[limit, period][..], &leg, &[0; 4]].concat();
        self.say('+', &[&thread[..], &[is_settled.into()], &grant, &[job.release.0]].concat());
    }

    fn remove(&mut self, id: usize) {
        self.machine.remove(id);
        self.say('-', &[id as i64]);
    }

    /// Jobs that have been given up would otherwise seldom get a CPU.
    fn leave_lost_jobs(&mut self) {
        for id in 1..=self.jobs {
            if self.machine.standing(id).is_some_and(|standing| standing != Standing::Lost) {
                self.remove(id);
            }
        }
    }

    fn event(&mut self) {
        let cpu = self.any_of(self.machine.cpus()).unwrap_or_default();
        let id = self.rng.random_range(1..=self.jobs);
        match self.rng.random_range(0..20) {
            0 => {
                self.machine.withhold(cpu, self.now);
                self.say('w', &[cpu as i64]);
            }
            1..=4 => {
                self.machine.restore(cpu);
                self.say('r', &[cpu as i64]);
            }
            5 => {
                self.idle = self.rng.random();
                self.say('i', &[self.idle.cast_signed()]);
            }
            6..=8 => self.remove(id),
            _ => self.release(),
        }
    }

    /// The core works out these hints for itself. Siblings are pairs of CPUs.
    fn hint(&mut self) {
        let idle = CpuSet::from_mask(self.idle);
        let is_busy = |cpu| !idle.contains(cpu) || self.machine.job_on(cpu, self.now).is_some();
        let is_quiet =
            |cpu: &usize| !self.has_siblings || cpu ^ 1 >= self.seats || !is_busy(cpu ^ 1);
        self.machine.prefer((0..self.seats).filter(is_quiet).collect(), idle);
    }

    /// Decides until the policy waits, and gives its alarm.
    fn settle(&mut self) -> Instant {
        loop {
            self.hint();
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
            self.say('d', &[]);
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
            if self.rng.random_bool(0.05) {
                self.leave_lost_jobs();
            }
            let alarm = self.settle();
            let later = self.now + Span(self.rng.random_range(0..pace));
            self.now = if self.rng.random_bool(0.7) { later.min(alarm) } else { later };
            for cpu in self.machine.cpus().iter() {
                let done = self.machine.job_on(cpu, self.now).filter(|job| job.remaining.0 <= 0);
                done.inspect(|job| self.remove(job.id));
            }
        }
        self.script.input += " .\n";
    }
}

/// The core's decisions, if they are the same as the machine's.
pub fn compare(host: &Host) -> Result<String, String> {
    static SCRIPT: OnceLock<Script> = OnceLock::new();
    let script = SCRIPT.get_or_init(|| {
        let mut script = Script::default();
        (0..HISTORIES).for_each(|seed| History::begin(&mut script, seed).play());
        script
    });
    let (answers, failure) = host.run("twin", HISTORIES, &script.input);
    let mut lines = answers.lines();
    for (index, (seed, expected)) in script.expected.iter().enumerate() {
        match lines.next() {
            Some(answer) if answer == expected => {}
            Some(answer) => {
                return Err(format!(
                    "seed {seed}: decision {index} differs: {answer}, not {expected}"
                ));
            }
            None => return Err(failure.unwrap_or("the core made too few decisions".into())),
        }
    }
    failure.map_or(Ok(answers), Err)
}

#[test]
fn the_core_decides_as_the_rust_policy_does() {
    let answers = compare(Host::sound()).unwrap();
    for kind in "Assign Lose Promote ZeroLaxity VictimLost Overload Priority".split(' ') {
        let count = answers.lines().filter(|answer| answer.starts_with(kind)).count();
        assert!(count >= 50, "the histories reach {kind} only {count} times");
    }
}
