//! What is watched: a command, some processes or a cgroup.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::facts::{parent_of, process_of};
use crate::bad_input;
use crate::runtime::thread::{self, CGROUPS, Thread, cgroup_root};
use crate::tag::Tid;

#[derive(Debug)]
pub enum Target {
    Command(Vec<OsString>),
    /// Their main threads. Their descendants are watched too.
    Processes(Vec<Thread>),
    /// Its path from the root of the hierarchy. Those below it are watched too.
    Cgroup(String),
}

impl Target {
    /// The processes of which `tids` are any threads.
    pub fn processes(tids: &[Tid]) -> Result<Self> {
        let main = |&tid: &Tid| match process_of(tid).and_then(|pid| Thread::open(pid).ok()) {
            Some(main) => Ok(main),
            None => bad_input!("there is no process {tid}; find its id with `ps -e` or `pidof`"),
        };
        tids.iter().map(main).collect::<Result<_>>().map(Self::Processes)
    }

    /// Takes what a rule does: a path from the root of the hierarchy, or the end of one.
    pub fn cgroup(name: &str) -> Result<Self> {
        let root = cgroup_root();
        if !root.join("cgroup.threads").exists() {
            bad_input!("there is no cgroup v2 hierarchy at {CGROUPS}; use --pid");
        }
        let wanted = Path::new(name);
        let wanted =
            wanted.strip_prefix(&root).map_or(wanted.into(), |rest| Path::new("/").join(rest));
        let all = below(&root)
            .into_iter()
            .filter_map(|it| Some(Path::new("/").join(it.strip_prefix(&root).ok()?)));
        let matches = all.filter(|path| !name.is_empty() && path.ends_with(&wanted));
        match &matches.map(|path| path.to_string_lossy().into_owned()).collect::<Vec<_>>()[..] {
            [] => {
                bad_input!("there is no cgroup '{name}'; /proc/PID/cgroup shows that of a process")
            }
            [only] => Ok(Self::Cgroup(only.clone())),
            [a, b, ..] => bad_input!("the cgroup '{name}' could be {a} or {b}; give its full path"),
        }
    }

    /// The threads that it has now, where /proc or the cgroup can tell.
    pub fn threads(&self) -> BTreeSet<Tid> {
        match self {
            Self::Command(_) => BTreeSet::new(),
            Self::Processes(mains) => {
                let living =
                    mains.iter().filter_map(|main| Thread::find(main.tid, main.start_time));
                family(living.map(|main| main.tid).collect())
                    .into_iter()
                    .flat_map(thread::of_process)
                    .collect()
            }
            Self::Cgroup(path) => {
                let folders = below(&cgroup_root().join(path.trim_start_matches('/')));
                let lists =
                    folders.iter().flat_map(|it| fs::read_to_string(it.join("cgroup.threads")));
                lists.flat_map(|list| Vec::from_iter(list.lines().flat_map(str::parse))).collect()
            }
        }
    }
}

/// Some processes and their descendants.
pub fn family(mut family: Vec<Tid>) -> Vec<Tid> {
    let pids = thread::numbered("/proc".into());
    let mut others: Vec<(Tid, Tid)> = pids.filter_map(|pid| Some((pid, parent_of(pid)?))).collect();
    let mut done = 0;
    while let Some(&parent) = family.get(done) {
        family.extend(others.extract_if(.., |other| other.1 == parent).map(|(pid, _)| pid));
        done += 1;
    }
    family
}

/// A folder and all those below it.
fn below(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let folders = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
    std::iter::once(folder.into()).chain(folders.flat_map(|entry| below(&entry.path()))).collect()
}
