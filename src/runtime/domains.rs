//! Dividing the CPUs into scheduling domains, each with its own ready queue and lock.

use std::str::FromStr;

use anyhow::{Context, Result, ensure};

use super::preflight::Machine;
use crate::bad_input;
use crate::cpus::{CpuSet, MAX_CPUS};
use crate::error::BadInput;

/// The BPF half keeps a domain's CPUs as the bits of one word.
const MAX_DOMAIN_CPUS: usize = 64;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Grouping {
    LastLevelCache,
    All,
    Lists(Vec<CpuSet>),
}

impl FromStr for Grouping {
    type Err = BadInput;

    fn from_str(text: &str) -> Result<Self, BadInput> {
        let lists = match text {
            "llc" => return Ok(Self::LastLevelCache),
            "all" => return Ok(Self::All),
            _ => text.split(':').map(str::parse).collect::<Result<Vec<CpuSet>, _>>()?,
        };
        let mut seen = CpuSet::EMPTY;
        for &list in &lists {
            if list.is_empty() || list.len() > MAX_DOMAIN_CPUS {
                bad_input!(
                    "a domain has 1 to {MAX_DOMAIN_CPUS} CPUs, and '{list}' has {}",
                    list.len()
                );
            }
            if let Some(cpu) = (seen & list).lowest() {
                bad_input!("CPU {cpu} is in two domains; keep it in one");
            }
            seen = seen | list;
        }
        Ok(Self::Lists(lists))
    }
}

impl Grouping {
    /// The CPUs that may run jobs whenever they are online. Those that no list names never do.
    pub(crate) fn eligible(&self, real_time: Option<CpuSet>) -> CpuSet {
        let listed = if let Self::Lists(lists) = self { union(lists) } else { CpuSet::ALL };
        listed & real_time.unwrap_or(CpuSet::ALL)
    }
}

/// The machine's CPUs, in groups.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Layout {
    /// Every online CPU is in one.
    pub domains: Vec<CpuSet>,
    pub cores: Vec<CpuSet>,
    /// The CPUs that are online and may run jobs.
    pub(crate) real_time: CpuSet,
}

impl Layout {
    pub fn detect(grouping: &Grouping, real_time: Option<CpuSet>) -> Result<Self> {
        let topology = scx_utils::Topology::new().context("cannot read the CPUs' topology")?;
        let possible = possible_cpus()?;
        ensure!(
            possible <= MAX_CPUS,
            "this machine can have {possible} CPUs, and the limit is {MAX_CPUS}; boot with nr_cpus={MAX_CPUS}"
        );
        let caches = topology.all_llcs.values().map(|llc| llc.all_cpus.keys().copied().collect());
        let cores = topology.all_cores.values().map(|core| core.cpus.keys().copied().collect());
        let (mut caches, mut cores): (Vec<CpuSet>, Vec<CpuSet>) =
            (caches.collect(), cores.collect());
        // scx_utils knows only the CPUs that were present when this process first asked.
        let online = Machine::this().read("sys/devices/system/cpu/online").unwrap_or_default();
        let gained = online.parse::<CpuSet>()? - union(&cores);
        cores.extend(gained.iter().map(|cpu| CpuSet::from_iter([cpu])));
        match &mut caches[..] {
            [only] => *only = *only | gained,
            _ => caches.push(gained),
        }
        Ok(Self::new(grouping, real_time, caches, cores)?)
    }

    fn new(
        grouping: &Grouping,
        real_time: Option<CpuSet>,
        caches: Vec<CpuSet>,
        cores: Vec<CpuSet>,
    ) -> Result<Self, BadInput> {
        let online = union(&cores);
        let real_time = grouping.eligible(real_time) & online;
        let groups = match grouping {
            Grouping::LastLevelCache => caches,
            Grouping::All => vec![online],
            Grouping::Lists(lists) => {
                lists.iter().map(|&list| list & online).chain([online - union(lists)]).collect()
            }
        };
        if real_time.is_empty() {
            bad_input!("--rt-cpus and --domains leave no CPU for jobs; those online are {online}");
        }
        let domains = groups.into_iter().flat_map(|group| split(group, &cores)).collect();
        Ok(Self { domains, cores, real_time })
    }

    /// Gives a domain to each of the `possible` CPUs that is offline. Its cache is not known, so with
    /// several caches such CPUs get domains of their own.
    pub(crate) fn seat_absent(&mut self, grouping: &Grouping, possible: CpuSet) {
        let (absent, several) = (possible - union(&self.domains), self.domains.len() > 1);
        for cpu in absent.iter() {
            let peers = match grouping {
                Grouping::Lists(lists) => {
                    let listed = lists.iter().copied().find(|list| list.contains(cpu));
                    listed.unwrap_or(possible - union(lists))
                }
                Grouping::LastLevelCache if several => absent,
                _ => possible,
            };
            let has_room = |it: &&mut CpuSet| it.is_subset(&peers) && it.len() < MAX_DOMAIN_CPUS;
            match self.domains.iter_mut().find(has_room) {
                Some(domain) => domain.insert(cpu),
                None => self.domains.push(CpuSet::from_iter([cpu])),
            }
        }
    }

    /// The CPUs that were online when the layout was detected.
    pub(crate) fn detected(&self) -> CpuSet {
        union(&self.cores)
    }

    /// Each domain's CPUs that may run jobs. Some domains may have none.
    pub(crate) fn real_time_domains(&self) -> impl Iterator<Item = CpuSet> {
        self.domains.iter().map(|&domain| domain & self.real_time)
    }

    /// The domains as users see them.
    pub fn shown(&self) -> Vec<CpuSet> {
        self.real_time_domains().filter(|domain| !domain.is_empty()).collect()
    }

    /// The BPF half's mask for `cpus`: a bit for each seat, which is a CPU's place in its domain.
    pub(crate) fn seats(&self, domain: usize, cpus: CpuSet) -> u64 {
        let seated = self.domains[domain].iter().enumerate();
        seated.filter(|&(_, cpu)| cpus.contains(cpu)).map(|(seat, _)| 1 << seat).sum()
    }

    pub(crate) fn cpus(&self, domain: usize, seats: u64) -> CpuSet {
        let seated = self.domains.get(domain).into_iter().flat_map(CpuSet::iter).enumerate();
        seated.filter(|&(seat, _)| seats >> seat & 1 == 1).map(|(_, cpu)| cpu).collect()
    }
}

/// One more than the highest number that a CPU can have. A VM can gain CPUs that are not yet present.
pub(crate) fn possible_cpus() -> Result<usize> {
    let list = Machine::this().read("sys/devices/system/cpu/possible").unwrap_or_default();
    let highest = scx_utils::read_cpulist(&list).ok().and_then(|cpus| cpus.into_iter().max());
    Ok(highest.context("cannot read /sys/devices/system/cpu/possible")? + 1)
}

fn union(sets: &[CpuSet]) -> CpuSet {
    sets.iter().fold(CpuSet::EMPTY, |all, &set| all | set)
}

/// Cuts a group that is too large into equal parts, with a core's CPUs side by side.
fn split(group: CpuSet, cores: &[CpuSet]) -> Vec<CpuSet> {
    let cpus: Vec<usize> = cores.iter().flat_map(|&core| (core & group).iter()).collect();
    let parts = cpus.len().div_ceil(MAX_DOMAIN_CPUS).max(1);
    let parts = cpus.chunks(cpus.len().div_ceil(parts).max(1));
    parts.map(|part| part.iter().copied().collect()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One cache, and cores whose two CPUs are half the machine apart.
    fn layout(cpus: usize, grouping: &str, real_time: Option<&str>) -> Result<Layout, BadInput> {
        let cores = (0..cpus / 2).map(|cpu| [cpu, cpu + cpus / 2].into_iter().collect()).collect();
        let real_time = real_time.map(|list| list.parse().unwrap());
        Layout::new(&grouping.parse()?, real_time, vec![CpuSet::first(cpus)], cores)
    }

    fn names(sets: &[CpuSet]) -> Vec<String> {
        sets.iter().map(CpuSet::to_string).collect()
    }

    #[test]
    fn a_large_cache_is_split_between_cores() {
        let layout = layout(128, "llc", None).unwrap();
        assert_eq!(names(&layout.domains), ["0-31,64-95", "32-63,96-127"]);
        let cpus = "33,127".parse().unwrap();
        assert_eq!(layout.seats(1, cpus), 1 << 1 | 1 << 63);
        assert_eq!(layout.cpus(1, 1 << 1 | 1 << 63), cpus);
    }

    #[test]
    fn unlisted_cpus_run_no_jobs() {
        let layout = layout(8, "0-1:2-3,20", Some("1-7")).unwrap();
        assert_eq!(names(&layout.domains), ["0-1", "2-3", "4-7"]);
        assert_eq!(names(&layout.shown()), ["1", "2-3"]);
    }

    #[test]
    fn offline_cpus_join_the_domains_that_they_would_have() {
        let seated = |mut layout: Layout, grouping: &str, possible| {
            layout.seat_absent(&grouping.parse().unwrap(), CpuSet::first(possible));
            assert!(layout.real_time.is_subset(&CpuSet::first(4)));
            names(&layout.domains)
        };
        let one_cache =
            |grouping, possible| seated(layout(4, grouping, None).unwrap(), grouping, possible);
        assert_eq!(one_cache("llc", 8), ["0-7"]);
        assert_eq!(one_cache("all", 130), ["0-63", "64-127", "128-129"]);
        assert_eq!(one_cache("0-1,4:5-6", 8), ["0-1,4", "2-3,7", "5-6"]);
        assert_eq!(seated(layout(4, "0-1:2-3", None).unwrap(), "llc", 8), ["0-1", "2-3", "4-7"]);
    }

    #[test]
    fn bad_groups_are_refused_with_the_cause() {
        for (grouping, real_time, cause) in [
            ("0-3:3-5", None, "CPU 3 is in two"),
            ("0-64", None, "has 65"),
            ("all", Some("9"), "no CPU"),
        ] {
            assert!(layout(8, grouping, real_time).unwrap_err().0.contains(cause), "{grouping}");
        }
    }
}
