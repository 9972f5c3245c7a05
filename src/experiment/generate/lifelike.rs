//! Programs as people write them: any periods and phases, and threads with habits.
//!
//! They are meant to be ones that SCHED_DEADLINE can keep. So jitter and waits take only time that
//! a thread is likely to have left under global EDF.

use std::ops::Range;

use rand::RngExt;
use rand::seq::SliceRandom;
use rand_chacha::ChaCha8Rng;

use super::{rng, uunifast};
use crate::bad_input;
use crate::cpus::MAX_CPUS;
use crate::error::BadInput;
use crate::time::{Instant, Span};
use crate::workload::{Habits, Task, Workload};

const SHORTEST_PERIOD: Span = Span::millis(2);
const LONGEST_PERIOD: Span = Span::millis(200);
/// `run` leaves half of this unused, which pays for waking and sleeping in the lab.
const LEAST_WCET: Span = Span::micros(400);
/// Of one CPU, for a thread or a pipeline. The least fits three stages into the longest period.
const SHARES: Range<f64> = 0.01..0.45;
/// What a job is expected to lose to latency and to other threads' holds.
const DELAYS: Span = Span::micros(400);
/// The lab cannot tell a shorter nap or jitter from none.
const LEAST_HABIT: Span = Span::micros(50);
const HOLDS: Range<Span> = Span::micros(20)..Span::micros(200);

/// Periodic threads with deadline = period, and all times in whole microseconds.
///
/// In two programs of three, one long job for each CPU, named `long0` and so on, has most of the
/// load. Those begin nearly together, and so hold every CPU at once.
#[derive(Debug, Clone, PartialEq)]
pub struct Lifelike {
    pub cpus: usize,
    /// The total of WCET / period, for each CPU: from 0.2 to 0.95.
    pub load: f64,
    /// Only phases, jitter and varying work: no waits, pipelines or locks.
    pub independent: bool,
}

/// A thread, or the stages of a pipeline.
struct Chain {
    name: String,
    release: Instant,
    period: Span,
    wcets: Vec<Span>,
    is_long: bool,
}

impl Lifelike {
    pub fn new(cpus: usize, load: f64) -> Self {
        Self { cpus, load, independent: false }
    }

    /// Program number `index` of those that `seed` gives.
    pub fn generate(&self, seed: u64, index: u64) -> Result<Workload, BadInput> {
        let Self { cpus, load, .. } = *self;
        if !(1..=MAX_CPUS).contains(&cpus) || !(0.2..=0.95).contains(&load) {
            bad_input!(
                "there is no lifelike program of load {load} on {cpus} CPUs; give a load from 0.2 to 0.95, and 1 to {MAX_CPUS} CPUs"
            );
        }
        let rng = &mut rng(seed, index);
        let chains = self.chains(rng);
        let mut threads = Vec::new();
        for chain in &chains {
            self.add_threads(chain, self.room(chain, &chains), &mut threads, rng);
        }
        if !self.independent {
            self.share_locks(&mut threads, rng);
        }
        Ok(threads.into())
    }

    fn chains(&self, rng: &mut ChaCha8Rng) -> Vec<Chain> {
        let long_period = between(LONGEST_PERIOD / 3..LONGEST_PERIOD * 9 / 10, rng);
        let has_long = rng.random_ratio(2, 3);
        let (mut chains, mut long) = (Vec::new(), Vec::new());
        for cpu in 0..self.cpus {
            let mut left = self.load;
            if has_long {
                let share = self.load * rng.random_range(0.55..0.75);
                let period = scaled(long_period, rng.random_range(1.0..1.05));
                let release = Instant::ZERO + scaled(period, rng.random_range(0.0..0.05));
                let (name, wcets) = (format!("long{cpu}"), vec![scaled(period, share)]);
                long.push(Chain { name, release, period, wcets, is_long: true });
                left -= share;
            }
            for (rank, share) in shares(left, rng).into_iter().enumerate() {
                chains.push(self.chain(format!("t{}", chains.len()), share, rank == 0, rng));
            }
        }
        chains.extend(long);
        chains
    }

    /// A `fast` chain has about the shortest period that its share allows.
    fn chain(&self, name: String, share: f64, fast: bool, rng: &mut ChaCha8Rng) -> Chain {
        let is_pipeline = !self.independent && rng.random_ratio(1, 5);
        let stages = if is_pipeline { rng.random_range(2..=3) } else { 1 };
        let shortest = scaled(LEAST_WCET * stages, 1.0 / share).max(SHORTEST_PERIOD);
        let longest = if fast { LONGEST_PERIOD.min(shortest * 2) } else { LONGEST_PERIOD };
        let period = between(shortest..longest, rng);
        let spare = (scaled(period, share) - LEAST_WCET * stages).max(Span::ZERO);
        let parts = uunifast(rng, stages as usize, 1.0);
        let wcets = parts.into_iter().map(|part| LEAST_WCET + scaled(spare, part)).collect();
        let release = Instant::ZERO + scaled(period, rng.random());
        Chain { name, release, period, wcets, is_long: false }
    }

    /// The chain's laxity, less its CPU's part of the work that may be due before its own. A wait
    /// moves a deadline under SCHED_DEADLINE, so that includes periods up to twice as long.
    fn room(&self, chain: &Chain, all: &[Chain]) -> Span {
        let is_rival = |other: &&Chain| other.name != chain.name && other.period < chain.period * 2;
        let work = |other: &Chain| other.wcet() * ((chain.period.0 - 1) / other.period.0 + 1);
        let rivals: Span = all.iter().filter(is_rival).map(work).sum();
        (chain.period - chain.wcet() - rivals / self.cpus as i64 - DELAYS).max(Span::ZERO)
    }

    fn add_threads(
        &self,
        chain: &Chain,
        mut room: Span,
        threads: &mut Vec<Task>,
        rng: &mut ChaCha8Rng,
    ) {
        let mut take_room = |parts: Range<f64>, rng: &mut ChaCha8Rng| {
            let taken = scaled(room, rng.random_range(parts));
            let taken = if taken < LEAST_HABIT { Span::ZERO } else { taken };
            room -= taken;
            taken
        };
        for (stage, (&wcet, letter)) in chain.wcets.iter().zip('a'..).enumerate() {
            let mut habits = Habits::default();
            if stage > 0 {
                habits.follows = Some(threads.len() - 1);
            } else if rng.random_ratio(1, 2) {
                habits.jitter = take_room(0.02..if chain.is_long { 0.05 } else { 0.3 }, rng);
            }
            habits.bcet = rng.random_ratio(1, 2).then(|| scaled(wcet, 0.5));
            if !self.independent && !chain.is_long && rng.random_ratio(2, 5) {
                habits.wait = take_room(0.1..0.9, rng);
                let naps = if rng.random_ratio(1, 2) { 1 } else { rng.random_range(2..=4) };
                habits.waits = naps.min((habits.wait.0 / LEAST_HABIT.0).max(1) as u32);
            }
            let mut name = chain.name.clone();
            name.extend((chain.wcets.len() > 1).then_some(letter));
            let (release, deadline, period) = (chain.release, chain.period, Some(chain.period));
            let task =
                Task { name, release, wcet, deadline, period, cpus: None, actual: None, habits };
            threads.push(task);
        }
    }

    /// Up to one mutex for each CPU, each shared by two or three threads.
    fn share_locks(&self, threads: &mut [Task], rng: &mut ChaCha8Rng) {
        let mut free: Vec<_> = threads.iter_mut().collect();
        free.shuffle(rng);
        for lock in 0..self.cpus {
            let users = rng.random_range(2..=3_u32) as usize;
            if free.len() < users || rng.random_ratio(1, 2) {
                continue;
            }
            for Task { wcet, habits, .. } in free.drain(..users) {
                // The shortest job gives it back before its first nap.
                let unbroken = scaled(*wcet, 0.5 / f64::from(habits.waits + 1));
                habits.lock = Some(format!("m{lock}"));
                habits.hold = Some(between(HOLDS, rng).min(unbroken));
            }
        }
    }
}

impl Chain {
    fn wcet(&self) -> Span {
        self.wcets.iter().copied().sum()
    }
}

/// Splits `total` among a few chains, the largest share first.
fn shares(total: f64, rng: &mut ChaCha8Rng) -> Vec<f64> {
    let count = rng.random_range(2..=3) + u32::from(total > SHARES.end);
    loop {
        let mut shares = uunifast(rng, count as usize, total);
        if shares.iter().all(|share| SHARES.contains(share)) {
            shares.sort_by(|a, b| b.total_cmp(a));
            return shares;
        }
    }
}

fn scaled(span: Span, factor: f64) -> Span {
    Span::micros((span.0 as f64 * factor / 1e3) as i64)
}

/// Every ratio within the range is equally likely.
fn between(range: Range<Span>, rng: &mut ChaCha8Rng) -> Span {
    scaled(range.start, range.end.ratio(range.start).powf(rng.random()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workload::{parse, write_table};

    fn programs(independent: bool) -> impl Iterator<Item = (Lifelike, Workload)> {
        (0..600).map(move |index| {
            let (cpus, load) = ([1, 2, 4][index % 3], [0.2, 0.3, 0.6, 0.85, 0.95][index % 5]);
            let generator = Lifelike { independent, ..Lifelike::new(cpus, load) };
            let program = generator.generate(1, index as u64).unwrap();
            (generator, program)
        })
    }

    #[test]
    fn a_seed_and_an_index_name_one_program_that_a_table_can_hold() {
        let generate = |seed, index| Lifelike::new(2, 0.6).generate(seed, index);
        assert_eq!(generate(1, 2), generate(1, 2));
        assert!(generate(1, 2) != generate(1, 3) && generate(1, 2) != generate(2, 2));
        for (_, program) in programs(false) {
            let mut table = Vec::new();
            write_table(&program.tasks, &mut table).unwrap();
            assert_eq!(parse(std::str::from_utf8(&table).unwrap()), Ok(program));
        }
    }

    #[test]
    fn a_program_has_its_load_and_each_chain_alone_would_be_in_time() {
        for (Lifelike { cpus, load, .. }, program) in programs(false) {
            let total: f64 = program.tasks.iter().map(|task| task.wcet.ratio(task.deadline)).sum();
            assert!((total / cpus as f64 - load).abs() < 0.005, "{program:?}");
            let mut end = Span::ZERO;
            for task @ Task { habits, .. } in &program.tasks {
                end = habits.follows.map_or(habits.jitter, |_| end) + task.wcet + habits.wait;
                assert!(end < task.deadline && task.wcet >= LEAST_WCET, "{program:?}");
                assert!((SHORTEST_PERIOD..=LONGEST_PERIOD).contains(&task.deadline));
                let users = program.tasks.iter().filter(|other| other.habits.lock == habits.lock);
                assert!(habits.lock.is_none() || users.count() > 1, "{program:?}");
            }
        }
    }

    #[test]
    fn every_habit_is_common_unless_it_is_switched_off() {
        type Has = fn(&Task) -> bool;
        let cases: [(&str, bool, Has); 8] = [
            ("long jobs", true, |task| task.name == "long0"),
            ("a short period", true, |task| task.deadline < Span::millis(4)),
            ("jitter", true, |task| task.habits.jitter > Span::ZERO),
            ("varying work", true, |task| task.habits.bcet.is_some()),
            ("most laxity in waits", false, |t| t.habits.wait * 2 > t.deadline - t.wcet),
            ("several waits", false, |task| task.habits.waits > 1),
            ("a pipeline", false, |task| task.habits.follows.is_some()),
            ("a lock", false, |task| task.habits.lock.is_some()),
        ];
        for independent in [false, true] {
            let programs: Vec<_> = programs(independent).map(|(_, program)| program).collect();
            for (what, always, has) in cases {
                let with = programs.iter().filter(|p| p.tasks.iter().any(has)).count();
                assert!(
                    if always || !independent { with > 150 } else { with == 0 },
                    "{what}: {with}"
                );
            }
        }
    }

    #[test]
    fn what_is_out_of_range_is_refused() {
        for (cpus, load) in [(0, 0.5), (2, 0.1), (2, 1.0), (2, f64::NAN)] {
            assert!(Lifelike::new(cpus, load).generate(0, 0).is_err());
        }
    }
}
