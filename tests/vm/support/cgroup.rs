//! Cgroups for a test's threads.

use std::fs;
use std::path::{Path, PathBuf};

use scx_llzl::tag::Tid;

const ROOT: &str = "/sys/fs/cgroup";

/// It is removed when this is dropped, which its children must be first.
#[derive(Debug)]
pub struct Cgroup(PathBuf);

impl Cgroup {
    /// `path` is below the root. Each setting is a file and its value.
    pub fn new(path: &str, settings: &[(&str, &str)]) -> Self {
        let group = Self(Path::new(ROOT).join(path));
        fs::write(group.0.with_file_name("cgroup.subtree_control"), "+cpu +cpuset").unwrap();
        fs::create_dir(&group.0).unwrap();
        group.set("cgroup.type", "threaded");
        settings.iter().for_each(|(file, value)| group.set(file, value));
        group
    }

    #[track_caller]
    pub fn set(&self, file: &str, value: &str) {
        fs::write(self.0.join(file), value).unwrap();
    }

    pub fn get(&self, file: &str) -> String {
        fs::read_to_string(self.0.join(file)).unwrap().trim().into()
    }

    pub fn add(&self, tid: Tid) {
        self.set("cgroup.threads", &tid.to_string());
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        // A thread that is exiting can be neither moved nor left.
        super::within(super::ms(1000), || {
            for tid in self.get("cgroup.threads").lines() {
                fs::write(format!("{ROOT}/cgroup.threads"), tid).ok();
            }
            fs::remove_dir(&self.0).is_ok()
        });
    }
}
