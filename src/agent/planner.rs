//! Keeping each domain's lanes in step with its threads, and the BPF half in step with the lanes.

use std::collections::BTreeMap;

use log::{info, warn};

use super::held::{Granted, Held, tasks_by_domain};
use crate::admission::{self, Platform};
use crate::cpus::CpuSet;
use crate::lanes::{Key, Lanes, Need};
use crate::policy::allowance::Grant;
use crate::runtime::Settings;
use crate::runtime::bpf::Bpf;
use crate::tag::Tid;
use crate::text::printable;

pub struct Planner {
    pub platform: Platform,
    /// By domain. Only `llzl-plus` has any.
    lanes: Vec<Lanes>,
    /// Whether each domain was unproven when the log last spoke of it.
    unproven: Vec<bool>,
}

impl Planner {
    pub fn new(settings: &Settings) -> Self {
        let (margin, untagged_share) = (settings.margin(), settings.untagged_share / 100.0);
        let platform =
            Platform { cpus: CpuSet::EMPTY, policy: settings.policy, margin, untagged_share };
        Self { platform, lanes: Vec::new(), unproven: Vec::new() }
    }

    /// A BPF half has been loaded, and knows nothing yet.
    pub fn begin(&mut self, bpf: &Bpf) {
        let domains = bpf.layout.real_time_domains().filter(|_| bpf.keeps_allowances);
        self.lanes = domains.map(|cpus| Lanes::new(cpus, self.platform.costs())).collect();
        self.unproven = vec![false; bpf.layout.domains.len()];
    }

    /// The threads that would have no lane, if the domain had `new` and lost `gone`.
    pub fn left_out(&self, domain: usize, gone: &[Key], new: &[(Key, Need)]) -> Vec<Key> {
        let mut trial = self.lanes[domain].clone();
        trial.repack(gone, new);
        trial.outside().collect()
    }

    /// Logs a domain's verdict if it has changed. `doubt` says why it is unproven, if it is.
    pub fn note_verdict(
        &mut self,
        domain: usize,
        doubt: Option<impl FnOnce() -> String>,
        bpf: &Bpf,
    ) {
        if std::mem::replace(&mut self.unproven[domain], doubt.is_some()) == doubt.is_some() {
            return;
        }
        let cpus = bpf.layout.domains[domain] & bpf.layout.real_time;
        match doubt {
            Some(doubt) => warn!("deadlines are unproven on CPUs {cpus}: {}", printable(&doubt())),
            None => info!("deadlines are guaranteed again on CPUs {cpus}"),
        }
    }

    /// Brings everything up to date with `held`.
    pub fn reconcile(&mut self, held: &mut BTreeMap<Tid, Held>, bpf: &Bpf) {
        let domains: Vec<CpuSet> = bpf.layout.real_time_domains().collect();
        let need_of = |held: &Held| held.need(domains[held.domain]);
        let mut new = vec![Vec::new(); domains.len()];
        for (&tid, held) in held.iter() {
            let (key, need) = (tid as Key, need_of(held));
            let known = self.lanes.get(held.domain).and_then(|lanes| lanes.need(key));
            if held.granted.is_none() || (bpf.keeps_allowances && known != Some(&need)) {
                new[held.domain].push((key, need));
            }
        }
        for (domain, new) in new.iter().enumerate() {
            let Some(lanes) = self.lanes.get_mut(domain) else {
                let grants =
                    new.iter().map(|(key, need)| (*key, need.grant_without_lane(need.period)));
                hand_out(grants.collect(), domain, held, need_of, bpf);
                continue;
            };
            let is_gone = |&key: &Key| held.get(&(key as Tid)).is_none_or(|it| it.domain != domain);
            let gone: Vec<Key> = lanes.keys().filter(is_gone).collect();
            if gone.is_empty() && new.is_empty() {
                continue;
            }
            lanes.change(&gone, new);
            hand_out(lanes.grants(), domain, held, need_of, bpf);
            // A thread that may use none of the domain's CPUs is untagged work, and troubles nobody.
            let troubled =
                lanes.outside().any(|key| lanes.need(key).is_some_and(|it| !it.cpus.is_empty()));
            let platform = Platform { cpus: domains[domain], ..self.platform };
            let doubt = || {
                let tasks = tasks_by_domain(held.values(), bpf).swap_remove(domain);
                let advice = admission::advise(&tasks, &platform, None).map(|it| format!("; {it}"));
                admission::doubt(tasks.iter(), &platform) + &advice.unwrap_or_default()
            };
            self.note_verdict(domain, troubled.then_some(doubt), bpf);
        }
    }
}

/// Gives the BPF half the grants that have changed, as one edition.
fn hand_out(
    grants: BTreeMap<Key, Grant>,
    domain: usize,
    held: &mut BTreeMap<Tid, Held>,
    need_of: impl Fn(&Held) -> Need,
    bpf: &Bpf,
) {
    let mut drafted = false;
    for (key, grant) in grants {
        let Some(held) = held.get_mut(&(key as Tid)) else { continue };
        let need = need_of(held);
        let same = held.granted.filter(|old| (old.domain, old.need) == (domain, need));
        // One that has moved to another domain meanwhile is planned again when its alert comes.
        if same.is_some_and(|old| old.grant == grant)
            || bpf.grant(held.slot, domain, need.cpus, &grant).is_err()
        {
            continue;
        }
        if need.insists
            && !grant.is_guaranteed()
            && held.granted.is_none_or(|old| old.grant.is_guaranteed())
        {
            let (name, tid) = (printable(&held.thread.name), held.thread.tid);
            warn!(
                "{name} ({tid}) has lost its guarantee: the CPUs that it may now use have no room for it"
            );
        }
        let covered = same.filter(|old| old.grant.is_guaranteed());
        let edition = covered.map_or(bpf.tables.edition(domain) + 1, |old| old.edition);
        held.granted = Some(Granted { grant, domain, need, edition });
        drafted = true;
    }
    if drafted {
        bpf.enact(domain);
    }
}
