//! Which threads a rule matches.

use std::cell::OnceCell;
use std::fs;
use std::ops::RangeInclusive;
use std::os::unix::fs::MetadataExt;

use wildmatch::WildMatch;

use super::users::{Owner, Users};
use crate::runtime::adoption::{HigherClass, Place};
use crate::runtime::thread::{CGROUPS, Thread, cgroup_root};
use crate::tag::{Tag, Wishes};

/// The kernel keeps this many bytes of a thread's name.
const NAME_BYTES: usize = 15;
const TOP_PRIORITY: u32 = 99;
const WILDCARDS: [char; 2] = ['*', '?'];

/// A thread matches if it meets every condition, and belongs to one of the users.
#[derive(Debug, Clone)]
pub struct Rule {
    /// Where it begins in its file.
    pub line: usize,
    pub conditions: Vec<Condition>,
    pub users: Users,
    pub tag: Tag,
    pub wishes: Wishes,
}

#[derive(Debug, Clone)]
pub enum Condition {
    Name(WildMatch),
    /// The path as written, and the one to which its links lead.
    Executable(Vec<WildMatch>),
    /// It is matched against a path that ends in a slash.
    Cgroup {
        pattern: WildMatch,
        /// It is a whole path with no wildcard, and so means one cgroup.
        is_exact: bool,
    },
    /// Under SCHED_FIFO or SCHED_RR. Any other thread has 0.
    Priority(RangeInclusive<u32>),
}

/// A thread whose facts are read at most once, however many rules ask.
pub struct Candidate<'a> {
    thread: &'a Thread,
    executable: OnceCell<Option<String>>,
    cgroup: OnceCell<Option<String>>,
    owner: OnceCell<Owner>,
    priority: OnceCell<u32>,
}

impl Rule {
    /// Whether the thread would match, were it the right user's.
    pub fn describes(&self, candidate: &Candidate) -> bool {
        self.conditions.iter().all(|condition| candidate.meets(condition))
    }

    /// Whether a thread that it describes is the right user's.
    pub fn is_for(&self, candidate: &Candidate) -> bool {
        match self.users {
            Users::Any => true,
            Users::Unnamed if self.conditions.iter().any(|it| candidate.was_put_in(it)) => true,
            users => users.include(candidate.owner()),
        }
    }
}

impl Condition {
    /// A long name is cut as the kernel cuts it. A long pattern could never match.
    pub fn name(pattern: &str) -> Result<Self, String> {
        if !pattern.contains(WILDCARDS) {
            let kept = &pattern.as_bytes()[..pattern.len().min(NAME_BYTES)];
            return Ok(Self::Name(WildMatch::new(&String::from_utf8_lossy(kept))));
        }
        if pattern.replace('*', "").len() > NAME_BYTES {
            return Err(format!(
                "'{pattern}' can match no thread, since the kernel keeps only {NAME_BYTES} bytes of a name; shorten it"
            ));
        }
        Ok(Self::Name(WildMatch::new(pattern)))
    }

    /// The kernel reports a program's real path, so `/bin/x` must also match `/usr/bin/x`.
    pub fn executable(pattern: &str) -> Result<Self, String> {
        if pattern.starts_with(['.', '~']) && pattern.contains('/') {
            return Err(format!("'{pattern}' depends on who reads it; write the full path"));
        }
        let mut paths = vec![WildMatch::new(&anchored(pattern))];
        if let Some(real) =
            pattern.starts_with('/').then(|| fs::canonicalize(pattern).ok()).flatten()
        {
            paths.push(WildMatch::new(&real.to_string_lossy()));
        }
        Ok(Self::Executable(paths))
    }

    /// Matches the cgroup and those below it.
    pub fn cgroup(pattern: &str) -> Result<Self, String> {
        let path = format!("{}/*", anchored(pattern).trim_end_matches('/'));
        let inside = path.strip_prefix(CGROUPS).filter(|rest| rest.starts_with('/'));
        let is_exact = pattern.starts_with('/') && !pattern.contains(WILDCARDS);
        Ok(Self::Cgroup { pattern: WildMatch::new(inside.unwrap_or(&path)), is_exact })
    }

    /// One priority, or a range such as `1-99`.
    pub fn priority(text: &str) -> Result<Self, String> {
        let (least, most) = text.split_once('-').unwrap_or((text, text));
        match [least, most].map(|number| number.trim().parse()) {
            [Ok(least), Ok(most)] if least <= most && most <= TOP_PRIORITY => {
                Ok(Self::Priority(least..=most))
            }
            _ => Err(format!(
                "'{text}' is no priority; give a number from 0 to {TOP_PRIORITY}, or a range such as \"1-{TOP_PRIORITY}\""
            )),
        }
    }
}

/// A pattern that does not begin at the root may begin in any folder.
fn anchored(pattern: &str) -> String {
    if pattern.starts_with(['/', '*']) { pattern.into() } else { format!("*/{pattern}") }
}

/// A cgroup's path, as far as the first folder in which a user may make cgroups, as systemd lets each.
fn named_by_root(path: &str) -> &str {
    const OTHERS_MAY_WRITE: u32 = 0o022;
    let root = cgroup_root();
    let is_roots = |folder: &&str| {
        let found = fs::metadata(root.join(folder.trim_start_matches('/')));
        found.is_ok_and(|it| it.uid() == 0 && it.mode() & OTHERS_MAY_WRITE == 0)
    };
    let mut folders = path.match_indices('/').map(|(end, _)| &path[..=end]);
    folders.find(|folder| !is_roots(folder)).unwrap_or(path)
}

impl<'a> Candidate<'a> {
    /// An adopted thread is matched by the priority of its `former` class.
    pub fn new(thread: &'a Thread, former: Option<HigherClass>) -> Self {
        let (executable, cgroup, owner) = Default::default();
        let priority = former.map_or_else(OnceCell::new, |class| class.priority.into());
        Self { thread, executable, cgroup, owner, priority }
    }

    pub fn owner(&self) -> Owner {
        *self.owner.get_or_init(|| Owner::of(self.thread))
    }

    /// Its owner, if that has mattered to any rule.
    pub fn owner_if_asked(&self) -> Option<Owner> {
        self.owner.get().copied()
    }

    /// Whether this condition, which it meets, is a cgroup that no user could have named to suit.
    fn was_put_in(&self, condition: &Condition) -> bool {
        let Condition::Cgroup { pattern, is_exact } = condition else { return false };
        *is_exact || self.cgroup().is_some_and(|path| pattern.matches(named_by_root(path)))
    }

    fn meets(&self, condition: &Condition) -> bool {
        match condition {
            Condition::Name(pattern) => pattern.matches(&self.thread.name),
            Condition::Executable(patterns) => self
                .executable()
                .is_some_and(|path| patterns.iter().any(|pattern| pattern.matches(path))),
            Condition::Cgroup { pattern, .. } => {
                self.cgroup().is_some_and(|path| pattern.matches(path))
            }
            Condition::Priority(range) => range.contains(self.priority()),
        }
    }

    fn priority(&self) -> &u32 {
        let read = || Place::of(self.thread.tid).higher_class().map_or(0, |class| class.priority);
        self.priority.get_or_init(read)
    }

    fn executable(&self) -> Option<&str> {
        let read = || Some(self.thread.executable().ok()?.to_string_lossy().into_owned());
        self.executable.get_or_init(read).as_deref()
    }

    fn cgroup(&self) -> Option<&str> {
        let read = || Some(format!("{}/", self.thread.cgroup().ok()?.trim_end_matches('/')));
        self.cgroup.get_or_init(read).as_deref()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cgroup_pattern_takes_whole_names_and_everything_below() {
        let thread = Thread::open(nix::unistd::gettid().as_raw()).unwrap();
        let mut candidate = Candidate::new(&thread, None);
        candidate.cgroup = Some("/system.slice/robot.service/arm/".into()).into();
        for (pattern, matches) in [
            ("/system.slice/robot.service", true),
            ("/sys/fs/cgroup/system.slice/", true),
            ("robot.service", true),
            ("/*.slice/robot*", true),
            ("/", true),
            ("/robot.service", false),
            ("bot.service", false),
            ("/system.slice/robot", false),
        ] {
            assert_eq!(candidate.meets(&Condition::cgroup(pattern).unwrap()), matches, "{pattern}");
        }
    }
}
