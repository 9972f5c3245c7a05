//! What a scheduler would make of some rules, with the threads that there are now.

use std::collections::BTreeMap;

use super::{Config, PassedOver, Rule, Ruling};
use crate::admission::{self, Admit, Domain, Platform};
use crate::lanes;
use crate::policy::Policy;
use crate::runtime::adoption::obstacle;
use crate::runtime::control::{Setup, TaggedThread, no_own_guarantee};
use crate::runtime::thread::Thread;
use crate::tag::Tid;
use crate::workload::Task;

/// How a rule asks for adoption.
pub(crate) const ADOPT_KEY: &str = "`adopt = true` in its rule";

/// What one rule would do.
pub struct Forecast<'a> {
    pub rule: &'a Rule,
    /// The threads for which it is the first to match.
    pub matches: Vec<(Thread, Fate)>,
    /// Those that it would tag if they were another user's, each with the reason.
    pub passed_over: Vec<(Thread, String)>,
    /// If it matches none: the line of an earlier rule that takes a thread from it.
    pub shadowed_by: Option<usize>,
}

pub enum Fate {
    Tagged,
    /// It has a tag from `tag` or `exec`, which outranks the rules.
    KeepsItsTag,
    Refused(String),
}

/// The tags of each domain so far.
struct Room<'a> {
    setup: &'a Setup,
    domains: Vec<Vec<Task>>,
}

impl Config {
    /// `tagged` are the threads that the scheduler has now. The others are admitted in the order given.
    pub(crate) fn forecast(
        &self,
        threads: impl Iterator<Item = Thread>,
        setup: &Setup,
        tagged: &[TaggedThread],
    ) -> Vec<Forecast<'_>> {
        let mut room = Room { setup, domains: vec![Vec::new(); setup.domains.len()] };
        for thread in tagged.iter().filter(|it| !it.by_rule) {
            let home = setup.domains.iter().position(|&cpus| !(cpus & thread.cpus).is_empty());
            if let Some(home) = home {
                let mut task =
                    Task::of_thread(&thread.name, thread.tid, thread.tag, Some(thread.cpus));
                task.habits.guarantee = thread.wishes.guarantee;
                room.domains[home].push(task);
            }
        }
        let tagged: BTreeMap<Tid, &TaggedThread> = tagged.iter().map(|it| (it.tid, it)).collect();
        let blank = |rule| Forecast {
            rule,
            matches: Vec::new(),
            passed_over: Vec::new(),
            shadowed_by: None,
        };
        let mut forecasts: Vec<Forecast> = self.rules.iter().map(blank).collect();
        for thread in threads {
            let known = tagged.get(&thread.tid);
            let former = known.and_then(|it| it.adopted_from);
            let Ruling { matching, passed_over, .. } = self.judge(&thread, former);
            if let Some(PassedOver { index, cause, .. }) = passed_over {
                forecasts[index].passed_over.push((thread.clone(), cause));
            }
            let Some((&first, later)) = matching.split_first() else { continue };
            let rule = &self.rules[first];
            later.iter().for_each(|&index| forecasts[index].shadowed_by = Some(rule.line));
            let fate = match (known, former) {
                (Some(known), _) if !known.by_rule => Fate::KeepsItsTag,
                (_, Some(class)) if !rule.wishes.adopt => Fate::Refused(format!(
                    "thread {} would go back to {class}; keep it with {ADOPT_KEY}",
                    thread.tid
                )),
                _ => room.admit(&thread, rule).map_or_else(Fate::Refused, |()| Fate::Tagged),
            };
            forecasts[first].matches.push((thread, fate));
        }
        forecasts
    }
}

impl Room<'_> {
    fn admit(&mut self, thread: &Thread, rule: &Rule) -> Result<(), String> {
        let (platform, insists) = (self.setup.platform(), rule.wishes.guarantee);
        let has_lanes = platform.policy == Policy::LlzlPlus;
        if insists && !has_lanes {
            return Err(no_own_guarantee(platform.policy));
        }
        obstacle(thread, rule.wishes.adopt, ADOPT_KEY).map_or(Ok(()), Err)?;
        let mut new = Task::of_thread(&thread.name, thread.tid, rule.tag, thread.affinity().ok());
        new.habits.guarantee = insists;
        let admit = if insists { Admit::Guaranteed } else { self.setup.admit };
        let domains = self.setup.domains.iter().zip(&self.domains);
        let domains: Vec<Domain> = domains
            .map(|(&cpus, tasks)| Domain { platform: Platform { cpus, ..platform }, tasks })
            .collect();
        let in_lanes = |index: usize, _: &[usize]| {
            // Otherwise a proof would change nothing, and many would take long.
            if admit != Admit::Guaranteed {
                return Err(String::new());
            }
            let Domain { platform, tasks } = domains[index];
            let all = [tasks, std::slice::from_ref(&new)].concat();
            match lanes::plan(&all, platform.cpus, platform.costs()).last() {
                Some(grant) if grant.is_guaranteed() => Ok(()),
                _ => Err(admission::doubt(all.iter(), &platform)),
            }
        };
        let prover: &dyn Fn(usize, &[usize]) -> _ = &in_lanes;
        let prover = (has_lanes || admit != Admit::Guaranteed).then_some(prover);
        let placement = admission::place_by(&domains, std::slice::from_ref(&new), admit, prover);
        self.domains[placement?.domains[0]].push(new);
        Ok(())
    }
}
