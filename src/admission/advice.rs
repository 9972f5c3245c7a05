//! What would earn a guarantee. Each suggestion has been put to the tests, and passed.

use super::{Platform, Verdict, capacity, cluster, judge};
use crate::cpus::{CpuSet, MAX_CPUS};
use crate::lanes::largest;
use crate::policy::Policy;
use crate::time::Span;
use crate::workload::Task;

/// Each suggestion takes a few tests of the whole set, so a set larger than this gets none. The
/// tests of the other policies are slower than the lanes'.
const MOST_TASKS: [usize; 2] = [128, 20_000];
/// A time is found to within this part of itself.
const STEPS: i64 = 32;

/// Ways to make `tasks` guaranteed, of which any one will do. `newcomer` is the task to change, if
/// the caller has one in mind.
pub fn advise(tasks: &[Task], platform: &Platform, newcomer: Option<usize>) -> Option<String> {
    ways(tasks, platform, newcomer).map(|ways| format!("it would be guaranteed {ways}"))
}

/// The end of that sentence: `on 3 CPUs, or if ...`.
pub fn ways(tasks: &[Task], platform: &Platform, newcomer: Option<usize>) -> Option<String> {
    if tasks.len() > MOST_TASKS[usize::from(platform.policy == Policy::LlzlPlus)] {
        return None;
    }
    let density = |&index: &usize| tasks[index].wcet.ratio(tasks[index].deadline);
    let hopeless = (0..tasks.len()).find(|&index| !passes(&tasks[index..=index], platform));
    let densest = || (0..tasks.len()).max_by(|a, b| density(a).total_cmp(&density(b)));
    let index = hopeless.or(newcomer).or_else(densest)?;
    let mut trial = tasks.to_vec();
    let ways = [
        hopeless.is_none().then(|| more_cpus(tasks, platform)).flatten(),
        less_work(&mut trial, index, platform).or_else(|| less_work_for_all(tasks, platform)),
        more_time(&mut trial, index, platform),
    ];
    let ways: Vec<String> = ways.into_iter().flatten().collect();
    (!ways.is_empty()).then(|| ways.join(", or "))
}

fn passes(tasks: &[Task], platform: &Platform) -> bool {
    let clusters = cluster::split(tasks.iter(), platform.cpus);
    let necessary = |cluster: &cluster::Cluster| capacity::check(cluster, platform);
    judge(&clusters, platform, necessary).verdict == Verdict::Guaranteed
}

fn more_cpus(tasks: &[Task], platform: &Platform) -> Option<String> {
    let have = platform.cpus.len();
    let suffice = |count: usize| {
        let more = (CpuSet::ALL - platform.cpus).iter().take(count - have);
        passes(tasks, &Platform { cpus: platform.cpus | more.collect(), ..*platform })
    };
    let most = MAX_CPUS.min(have + tasks.len());
    let mut doubling = std::iter::successors(Some(1), |more| Some(more * 2))
        .take_while(|more| more / 2 < most - have);
    let enough =
        doubling.by_ref().map(|more| most.min(have + more)).find(|&count| suffice(count))?;
    let spare =
        largest(0, ((enough - have - 1) / 2) as i64, 1, |fewer| suffice(enough - fewer as usize));
    Some(format!("on {} CPUs", enough - spare as usize))
}

/// Three digits, so that a time is shown as it was tried.
fn rounded_down(time: i64) -> Span {
    let unit = 10_i64.pow(time.max(1).ilog10().saturating_sub(2));
    Span(time / unit * unit)
}

/// The largest step, from 1, at which `holds`.
fn last_step(mut holds: impl FnMut(i64) -> bool) -> Option<i64> {
    holds(1).then(|| largest(1, STEPS * STEPS - 1, STEPS / 2, holds))
}

fn part(whole: Span, step: i64) -> i64 {
    (i128::from(whole.0) * i128::from(step) / i128::from(STEPS * STEPS)) as i64
}

fn less_work(tasks: &mut [Task], index: usize, platform: &Platform) -> Option<String> {
    let before = tasks[index].clone();
    let wcet = |step| rounded_down(part(before.wcet.min(before.deadline), step).max(1));
    let step = last_step(|step| {
        tasks[index].wcet = wcet(step);
        passes(tasks, platform)
    });
    tasks[index].wcet = before.wcet;
    Some(format!("if the WCET of {} were {}", before.name, wcet(step.filter(|&step| step > 1)?)))
}

fn less_work_for_all(tasks: &[Task], platform: &Platform) -> Option<String> {
    let mut trial = tasks.to_vec();
    let holds = |percent: i64| {
        let scaled = |task: &Task| Span((task.wcet.0 / 100 * percent).max(1));
        trial.iter_mut().zip(tasks).for_each(|(to, task)| to.wcet = scaled(task));
        passes(&trial, platform)
    };
    let percent = Some(largest(0, 99, 1, holds)).filter(|&percent| percent > 0)?;
    Some(format!("if every WCET were {}% less", 100 - percent))
}

/// A deadline may grow up to its period, and that of a single job to a few times itself.
fn more_time(tasks: &mut [Task], index: usize, platform: &Platform) -> Option<String> {
    let Task { name, wcet, deadline, period, .. } = tasks[index].clone();
    let longest = period.unwrap_or((deadline.max(wcet) + platform.margin) * 4);
    let shortened = |step| match step {
        1 => longest,
        _ => rounded_down(longest.0 - part(longest - deadline, step)),
    };
    let step = last_step(|step| {
        tasks[index].deadline = shortened(step);
        longest > deadline && passes(tasks, platform)
    })?;
    Some(format!("if the deadline of {name} were {}", shortened(step)))
}
