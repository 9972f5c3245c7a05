//! Seeded task sets: the paper's one-off jobs, periodic tasks by UUniFast, and lifelike programs.
//!
//! A set is named by a seed and an index, so any one of them can be made again by itself.

mod lifelike;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub use self::lifelike::Lifelike;
use crate::bad_input;
use crate::error::BadInput;
use crate::time::{Instant, Span};
use crate::workload::Task;

/// No periodic task takes more of a CPU than this.
const MAX_UTILISATION: f64 = 0.95;
/// How many periodic sets are drawn before the parameters are called impossible.
const ATTEMPTS: usize = 100_000;

fn rng(seed: u64, index: u64) -> ChaCha8Rng {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    rng.set_stream(index);
    rng
}

/// The paper's workload: one-off jobs that arrive at random. All times are whole ticks.
#[derive(Debug, Clone, PartialEq)]
pub struct Aperiodic {
    pub cpus: usize,
    pub jobs: usize,
    /// The mean demand on each CPU.
    pub load: f64,
    /// The paper's `f`: the mean number of arrivals in a tick.
    pub arrival_rate: f64,
    /// The paper's `r`: the mean of laxity / WCET.
    pub laxity_ratio: f64,
    pub tick: Span,
}

impl Aperiodic {
    /// The paper's parameters, with a tick of 1 ms.
    pub fn paper(load: f64) -> Self {
        let tick = Span::millis(1);
        Self { cpus: 5, jobs: 100, load, arrival_rate: 0.04, laxity_ratio: 0.5, tick }
    }

    /// Set number `index` of those that `seed` gives, in order of release.
    pub fn generate(&self, seed: u64, index: u64) -> Vec<Task> {
        let mut rng = rng(seed, index);
        let longest = (2.0 * self.load * self.cpus as f64 / self.arrival_rate).round().max(1.0);
        let mut arrival = 0.0;
        let job = |number: usize| {
            let release = Instant::ZERO + self.tick * arrival as i64;
            arrival -= (1.0 - rng.random::<f64>()).ln() / self.arrival_rate;
            let wcet = 1 + (longest * rng.random::<f64>()) as i64;
            let laxity = (wcet as f64 * 2.0 * self.laxity_ratio * rng.random::<f64>()).round();
            Task {
                name: format!("j{number}"),
                release,
                wcet: self.tick * wcet,
                deadline: self.tick * (wcet + laxity as i64),
                ..Task::default()
            }
        };
        (0..self.jobs).map(job).collect()
    }
}

/// Periodic tasks, all released at 0, with deadline = period and WCETs in whole microseconds.
#[derive(Debug, Clone, PartialEq)]
pub struct Periodic {
    pub cpus: usize,
    pub tasks: usize,
    /// The total utilisation, for each CPU.
    pub load: f64,
    /// Each task's period is drawn from these.
    pub periods: Vec<Span>,
    pub least_wcet: Span,
}

impl Periodic {
    /// 16 tasks on 4 CPUs with periods from 1 to 100 ms: the sets of the periodic experiment.
    pub fn model(load: f64) -> Self {
        let periods = [1, 2, 5, 10, 20, 50, 100].map(Span::millis).to_vec();
        Self { cpus: 4, tasks: 16, load, periods, least_wcet: Span::micros(2) }
    }

    /// The same with periods from 10 to 200 ms, which real threads in the lab can keep. The least
    /// WCET leaves a job some work after 500 µs of headroom.
    pub fn baseline(load: f64) -> Self {
        let periods = [10, 20, 50, 100, 200].map(Span::millis).to_vec();
        Self { periods, least_wcet: Span::micros(600), ..Self::model(load) }
    }

    /// Set number `index` of those that `seed` gives.
    pub fn generate(&self, seed: u64, index: u64) -> Result<Vec<Task>, BadInput> {
        let Self { cpus, tasks, load, least_wcet, .. } = *self;
        let mut rng = rng(seed, index);
        let possible = !self.periods.is_empty() && self.total() <= tasks as f64 * MAX_UTILISATION;
        let attempts = if possible { (ATTEMPTS * 16 / tasks.max(16)).max(1) } else { 0 };
        match (0..attempts).find_map(|_| self.draw(&mut rng)) {
            Some(set) => Ok(set),
            None => bad_input!(
                "found no set of {tasks} tasks with load {load} on {cpus} CPUs in which each task has a WCET of at least {least_wcet} and a utilisation of at most {MAX_UTILISATION}; change the load or the number of tasks"
            ),
        }
    }

    fn total(&self) -> f64 {
        self.load * self.cpus as f64
    }

    /// Gives each task its least WCET and splits the rest of the load. That has the distribution
    /// of discarding every set with a shorter WCET, without the wait.
    fn draw(&self, rng: &mut ChaCha8Rng) -> Option<Vec<Task>> {
        let mut period = |_| self.periods[rng.random_range(0..self.periods.len() as u32) as usize];
        let periods: Vec<Span> = (0..self.tasks).map(&mut period).collect();
        let reserved: f64 = periods.iter().map(|&period| self.least_wcet.ratio(period)).sum();
        if reserved > self.total() {
            return None;
        }
        let shares = uunifast(rng, self.tasks, self.total() - reserved);
        let task = |(number, (&period, share)): (usize, (&Span, f64))| {
            let wcet = self.least_wcet + Span::micros((share * period.0 as f64 / 1e3) as i64);
            (wcet.ratio(period) <= MAX_UTILISATION).then(|| Task {
                name: format!("t{number}"),
                wcet,
                deadline: period,
                period: Some(period),
                ..Task::default()
            })
        };
        periods.iter().zip(shares).enumerate().map(task).collect()
    }
}

/// Splits `total` into `count` shares, every split equally likely (Bini and Buttazzo's UUniFast).
fn uunifast(rng: &mut ChaCha8Rng, count: usize, mut total: f64) -> Vec<f64> {
    let share = |others: usize| {
        let kept = if others == 0 { 0.0 } else { rng.random::<f64>().powf(1.0 / others as f64) };
        let share = total * (1.0 - kept);
        total -= share;
        share
    };
    (0..count).rev().map(share).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_and_an_index_name_one_set() {
        let paper = Aperiodic::paper(0.5);
        assert_eq!(paper.generate(1, 2), paper.generate(1, 2));
        assert_ne!(paper.generate(1, 2), paper.generate(1, 3));
        assert_ne!(paper.generate(1, 2), paper.generate(2, 2));
    }

    #[test]
    fn one_off_jobs_have_the_load_rate_and_laxity_asked_for() {
        let jobs = Aperiodic { jobs: 20_000, ..Aperiodic::paper(0.6) }.generate(7, 0);
        let length = jobs.last().unwrap().release - Instant::ZERO;
        let work: Span = jobs.iter().map(|job| job.wcet).sum();
        let laxity: Span = jobs.iter().map(|job| job.deadline - job.wcet).sum();
        assert!((work.ratio(length * 5) - 0.6).abs() < 0.02);
        assert!((Span::millis(20_000).ratio(length) - 0.04).abs() < 0.001);
        assert!((laxity.ratio(work) - 0.5).abs() < 0.01);
    }

    #[test]
    fn periodic_sets_keep_their_load_and_limits() {
        for index in 0..200 {
            let set = Periodic::baseline(0.9).generate(3, index).unwrap();
            let shares: Vec<f64> = set.iter().map(|task| task.wcet.ratio(task.deadline)).collect();
            assert!((3.598..=3.600_001).contains(&shares.iter().sum::<f64>()));
            assert!(shares.len() == 16 && shares.iter().all(|&share| share <= 0.95));
            assert!(set.iter().all(|task| task.wcet >= Span::micros(600)));
        }
    }

    #[test]
    fn a_load_that_the_tasks_cannot_carry_is_refused() {
        let error = Periodic { tasks: 3, ..Periodic::model(0.9) }.generate(0, 0).unwrap_err();
        assert!(error.0.contains("3 tasks with load 0.9"), "{error}");
    }
}
