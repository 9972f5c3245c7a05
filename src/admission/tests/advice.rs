//! Advice is read as a user would read it, and then followed.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::soundness::is_guaranteed;
use super::*;
use crate::experiment::generate::Periodic;

/// What kind of way `way` is, and whether the set is guaranteed once it has been taken.
fn follow(way: &str, tasks: &[Task], platform: &Platform) -> (usize, bool) {
    let (mut tasks, mut platform) = (tasks.to_vec(), *platform);
    let named = |name: &str| tasks.iter().position(|task| task.name == name).unwrap();
    let kind = match way.split(' ').collect::<Vec<_>>()[..] {
        ["on", count, "CPUs"] => {
            platform.cpus = CpuSet::first(count.parse().unwrap());
            0
        }
        ["if", "the", what @ ("WCET" | "deadline"), "of", name, "were", time] => {
            let index = named(name);
            let Task { wcet, deadline, .. } = &mut tasks[index];
            *(if what == "WCET" { wcet } else { deadline }) = time.parse().unwrap();
            1 + usize::from(what == "deadline")
        }
        ["if", "every", "WCET", "were", percent, "less"] => {
            let kept = 100 - percent.trim_end_matches('%').parse::<i64>().unwrap();
            tasks.iter_mut().for_each(|task| task.wcet = task.wcet * kept / 100);
            3
        }
        _ => panic!("{way}"),
    };
    (kind, is_guaranteed(&tasks, &platform))
}

#[test]
fn every_set_without_a_guarantee_is_told_ways_to_one_and_each_works() {
    let mut followed = [0; 4];
    for seed in 0..150 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let cpus = rng.random_range(1..=3);
        let policy =
            if seed % 2 == 0 { Policy::LlzlPlus } else { WITHOUT_LANES[seed as usize / 2 % 4] };
        let load = rng.random_range(0.6..1.3);
        let sets = Periodic { cpus, tasks: cpus * 3, ..Periodic::baseline(load) };
        let (mut tasks, platform) = (sets.generate(seed, 0).unwrap(), platform(cpus, policy));
        for task in &mut tasks {
            task.cpus =
                rng.random_bool(0.15).then(|| CpuSet::from_iter([rng.random_range(0..cpus)]));
            if rng.random_bool(0.25) {
                task.deadline = task.wcet + (task.deadline - task.wcet) / rng.random_range(2..20);
            }
        }
        let has_room = |task: &Task| task.deadline - task.wcet > Span::millis(1);
        match advise(&tasks, &platform, None).filter(|_| !is_guaranteed(&tasks, &platform)) {
            None => {
                assert!(is_guaranteed(&tasks, &platform) || !tasks.iter().all(has_room), "{seed}")
            }
            Some(advice) => {
                for way in advice.strip_prefix("it would be guaranteed ").unwrap().split(", or ") {
                    let (kind, works) = follow(way, &tasks, &platform);
                    assert!(works, "seed {seed}: {way}");
                    followed[kind] += 1;
                }
            }
        }
    }
    assert!(followed.iter().all(|&count| count >= 3), "{followed:?}");
}

#[test]
fn advice_asks_for_little_more_than_is_needed() {
    let ideal = ideal(1, Policy::LlzlPlus);
    let tasks = [task("a", 4, 6, 20), task("b", 4, 5, 20)];
    let advice = advise(&tasks, &ideal, None).unwrap();
    let time_after = |words: &str| {
        let rest = advice.split_once(words).unwrap().1;
        rest.split(',').next().unwrap().parse::<Span>().unwrap().0 / 1000
    };
    assert!(advice.contains("on 2 CPUs"), "{advice}");
    assert!((1_900..=2_000).contains(&time_after("the WCET of b were ")), "{advice}");
    assert!((8_000..=8_300).contains(&time_after("the deadline of b were ")), "{advice}");
    assert!(advise(&tasks, &ideal, Some(0)).unwrap().contains("the WCET of a"));
    assert!(advise(&copies(10, task("t", 1, 1, 1)), &ideal, None).unwrap().contains("on 10 CPUs"));
}
