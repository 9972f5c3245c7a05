//! Cgroups that a suite makes for a while.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use scx_llzl::run::Undo;

const ROOT: &str = "/sys/fs/cgroup";

/// `group` is below the root, and empty for the root itself.
pub fn write(group: &str, file: &str, value: impl ToString) -> Result<()> {
    let path = Path::new(ROOT).join(group).join(file);
    fs::write(&path, value.to_string()).with_context(|| format!("cannot write {}", path.display()))
}

/// Moves the calling thread, and so the threads and processes that it starts.
pub fn enter(group: &str) -> Result<()> {
    write(group, "cgroup.threads", 0)
}

/// Makes a cgroup with `controller` for some of this process's threads, until the result is dropped.
pub fn create(group: &str, controller: &str) -> Result<Undo> {
    let parent = group.rsplit_once('/').map_or("", |(parent, _)| parent);
    write("", "cgroup.procs", 0)?;
    write(parent, "cgroup.subtree_control", format!("+{controller}"))?;
    let (folder, name) = (Path::new(ROOT).join(group), group.to_owned());
    fs::create_dir(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
    let undo = Undo::new(move || {
        // Removing a partition would give its CPUs back only later.
        let _ = write(&name, "cpuset.cpus.partition", "member");
        let _ = write("", "cgroup.procs", 0);
        let _ = fs::remove_dir(&folder);
    });
    write(group, "cgroup.type", "threaded")?;
    Ok(undo)
}
