//! Guarantees held to a step-by-step model of the untagged share, which the simulator lacks.
//! Under `llzl-plus` turns give way to entitled jobs, so the model is of the other policies.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::soundness::{is_guaranteed, sets};
use super::*;
use crate::policy::{Decision, Job, Machine};

/// One step is one turn, and every time is a whole number of steps.
const STEP: Span = Span::millis(1);
const STEPS: i64 = 700;

/// A CPU's account at a share of 5%, in steps.
#[derive(Clone, Copy)]
struct Account {
    credit: i64,
    next_turn: i64,
    /// How far into debt its turns are put off.
    put_off: i64,
}

/// Whether a job misses while untagged work is always waiting.
fn misses(tasks: &[Task], platform: &Platform, rng: &mut ChaCha8Rng) -> bool {
    let mut machine = Machine::new(platform.policy, platform.cpus, platform.margin);
    let account = |_| Account { credit: 95, next_turn: 0, put_off: 100 * rng.random_range(0..2) };
    let mut accounts: Vec<Account> = platform.cpus.iter().map(account).collect();
    let mut releases: Vec<Instant> = tasks.iter().map(|task| task.release).collect();
    for step in 0..STEPS {
        let now = Instant::ZERO + STEP * step;
        for (id, task) in tasks.iter().enumerate() {
            match machine.job(id, now) {
                Some(job) if job.laxity(now) < Span::ZERO => return true,
                Some(job) if job.remaining == Span::ZERO => _ = machine.remove(id),
                _ => {}
            }
            if releases[id] == now {
                let (deadline, remaining, cpus) = (now + task.deadline, task.wcet, platform.cpus);
                machine.release(
                    Job { id, release: now, deadline, remaining, cpus, last_cpu: None },
                    now,
                );
                releases[id] += task.period.unwrap() + STEP * i64::from(rng.random_bool(0.05));
            }
        }
        for (cpu, account) in accounts.iter_mut().enumerate() {
            if step >= account.next_turn && account.credit <= -account.put_off {
                account.next_turn = account.next_turn.max(step - 10) + 20;
                machine.withhold(cpu, now);
            } else {
                machine.restore(cpu);
            }
        }
        while !matches!(machine.decide(now), Decision::Wait { .. }) {}
        for (cpu, account) in accounts.iter_mut().enumerate() {
            let earned = if machine.free().contains(cpu) { 19 } else { 0 };
            let spent = i64::from(machine.job_on(cpu, now).is_some());
            account.credit = (account.credit + earned - spent).clamp(-100, 95);
        }
    }
    false
}

/// Whether the fullest set that admission guarantees, believing in `share`, misses at 5%.
fn fullest_set_misses(seed: u64, share: f64) -> bool {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let (cpus, policy) = (rng.random_range(1..=3), WITHOUT_LANES[rng.random_range(0..4)]);
    let platform = Platform { margin: Span::ZERO, untagged_share: share, ..platform(cpus, policy) };
    let mut draw = |_| {
        let period = rng.random_range(5..200);
        task("t", 1, if rng.random_bool(0.7) { period } else { period / 2 }, period)
    };
    let mut tasks: Vec<Task> = (0..cpus + (seed % 3) as usize).map(&mut draw).collect();
    let mut proven = false;
    for growth in (0..60).map(|round| STEP * (32 >> (round / 10))) {
        let mut larger = tasks.clone();
        larger[rng.random_range(0..tasks.len())].wcet += growth;
        if is_guaranteed(&larger, &platform) {
            (tasks, proven) = (larger, true);
        }
    }
    proven && misses(&tasks, &platform, &mut rng)
}

#[test]
fn no_guaranteed_set_misses_for_the_turns_of_untagged_work() {
    assert_eq!((0..sets()).find(|&seed| fullest_set_misses(seed, 0.05)), None);
}

#[test]
fn sets_that_were_guaranteed_without_a_share_do() {
    assert!((0..sets()).any(|seed| fullest_set_misses(seed, 0.0)));
}
