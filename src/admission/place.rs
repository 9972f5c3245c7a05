//! Admission of new tags: whether to take each, and into which scheduling domain.

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::{Assessment, Platform, Verdict, capacity, cluster, judge, utilisation};
use crate::cpus::CpuSet;
use crate::workload::Task;

/// Under [`Admit::All`], a domain's load is estimated from this many of its tasks.
const LOAD_SAMPLE: usize = 64;

/// Which tags the loaded scheduler accepts.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Admit {
    /// Refuse a tag that makes the set infeasible, and warn when the set is unproven
    #[default]
    Feasible,
    /// Refuse a tag unless the set is guaranteed with it
    Guaranteed,
    /// Accept every tag
    All,
}

/// A group of CPUs with its own ready queue, and the tasks that it has already.
#[derive(Debug, Clone, Copy)]
pub struct Domain<'a> {
    pub platform: Platform,
    pub tasks: &'a [Task],
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Placement {
    /// For each new task, the index of its domain.
    pub domains: Vec<usize>,
    /// Why the deadlines are unproven, if they are. [`Admit::All`] does not ask.
    pub warning: Option<String>,
}

/// Judges the domain with this index, once it has these of the new tasks, in place of the tests.
type Prover<'a> = Option<&'a dyn Fn(usize, &[usize]) -> Result<(), String>>;

/// Finds a domain for every one of `new`, or says why it refuses them all.
///
/// Each goes where its affinity allows and the verdict is best, and among those domains to the
/// least loaded. Only the tasks that share CPUs with it bear on the verdict. A tag does not say
/// when its jobs come, so no set is infeasible here merely because they might come together.
///
/// A caller that keeps lanes of its own gives a prover. Its word is enough, so that it can vouch for
/// some threads of a domain that is overloaded.
pub fn place_by(
    domains: &[Domain],
    new: &[Task],
    admit: Admit,
    prover: Prover,
) -> Result<Placement, String> {
    let mut candidates: Vec<Candidate> =
        domains.iter().map(|domain| Candidate::new(domain, admit)).collect();
    let cpus = domains.iter().fold(CpuSet::EMPTY, |cpus, domain| cpus | domain.platform.cpus);
    let mut placement = Placement { domains: vec![0; new.len()], warning: None };
    // Large tasks go first, while there is room for them. With one domain there is no choice to
    // make, and one verdict covers all.
    let mut order: Vec<usize> = (0..new.len()).collect();
    order.sort_by(|&a, &b| utilisation(&new[b]).total_cmp(&utilisation(&new[a])));
    for batch in order.chunks(if domains.len() == 1 { usize::MAX } else { 1 }) {
        let tasks: Vec<&Task> = batch.iter().map(|&index| &new[index]).collect();
        let judge = |domain: usize| {
            let candidate = &candidates[domain];
            let Some(prover) = prover else { return candidate.assess_with(new, batch, None) };
            match prover(domain, &[&candidate.indices, batch].concat()) {
                Ok(()) => Assessment { verdict: Verdict::Guaranteed, reason: String::new() },
                Err(doubt) => candidate.assess_with(new, batch, Some(doubt)),
            }
        };
        let Some((domain, assessment)) = best(&candidates, &tasks, admit, judge) else {
            let stranded = tasks.iter().find(|task| !may_use(task, cpus)).unwrap_or(&tasks[0]);
            return Err(capacity::no_cpu(stranded, cpus));
        };
        match assessment {
            Some(Assessment { verdict: Verdict::Infeasible, reason }) => return Err(reason),
            Some(Assessment { verdict: Verdict::Unproven, reason }) => {
                if admit == Admit::Guaranteed {
                    return Err(format!("unproven with {}: {reason}", tasks[0].name));
                }
                placement.warning = Some(reason);
            }
            _ => {}
        }
        batch.iter().for_each(|&index| placement.domains[index] = domain);
        candidates[domain].utilisation += tasks.iter().map(|task| utilisation(task)).sum::<f64>();
        candidates[domain].indices.extend(batch);
    }
    Ok(placement)
}

fn may_use(task: &Task, cpus: CpuSet) -> bool {
    !(task.cpus.unwrap_or(cpus) & cpus).is_empty()
}

/// The best domain that all of `tasks` may use, and the verdict there if `admit` wants one.
fn best(
    candidates: &[Candidate],
    tasks: &[&Task],
    admit: Admit,
    judge: impl Fn(usize) -> Assessment,
) -> Option<(usize, Option<Assessment>)> {
    let usable = |&index: &usize| {
        tasks.iter().all(|task| may_use(task, candidates[index].domain.platform.cpus))
    };
    let by_load = |&a: &usize, &b: &usize| candidates[a].load().total_cmp(&candidates[b].load());
    let mut indices = (0..candidates.len()).filter(usable).sorted_by(by_load);
    if admit == Admit::All {
        return indices.next().map(|index| (index, None));
    }
    let judged = indices.map(|index| (index, judge(index)));
    let tried = judged.take_while_inclusive(|(_, found)| found.verdict != Verdict::Guaranteed);
    let (index, assessment) = tried.min_by_key(|(_, found)| found.verdict)?;
    Some((index, Some(assessment)))
}

/// A domain, with the new tasks that it has been given so far.
struct Candidate<'a> {
    domain: Domain<'a>,
    /// Their places among the new tasks.
    indices: Vec<usize>,
    utilisation: f64,
}

impl<'a> Candidate<'a> {
    fn new(domain: &Domain<'a>, admit: Admit) -> Self {
        let count = domain.tasks.len();
        let step = if admit == Admit::All { count.div_ceil(LOAD_SAMPLE).max(1) } else { 1 };
        let sample = domain.tasks.iter().step_by(step);
        let scale = count as f64 / sample.len().max(1) as f64;
        let utilisation = sample.map(utilisation).sum::<f64>() * scale;
        Self { domain: *domain, indices: Vec::new(), utilisation }
    }

    fn load(&self) -> f64 {
        self.utilisation / self.domain.platform.cpus.len() as f64
    }

    /// `doubt` is why the set is unproven, if that is known already.
    fn assess_with(&self, new: &[Task], batch: &[usize], doubt: Option<String>) -> Assessment {
        let Domain { platform, tasks } = &self.domain;
        let all = tasks.iter().chain(self.indices.iter().chain(batch).map(|&index| &new[index]));
        let mut clusters = cluster::split(all, platform.cpus);
        let first_new = tasks.len() + self.indices.len();
        clusters.retain(|cluster| cluster.members.last().is_some_and(|m| m.position >= first_new));
        let necessary = |cluster: &cluster::Cluster| capacity::check(cluster, platform);
        match doubt.map(|doubt| (doubt, clusters.iter().try_for_each(necessary))) {
            None => judge(&clusters, platform, necessary),
            Some((reason, Ok(()))) => Assessment { verdict: Verdict::Unproven, reason },
            Some((_, Err(reason))) => Assessment { verdict: Verdict::Infeasible, reason },
        }
    }
}
