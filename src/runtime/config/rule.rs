//! Which threads a rule matches.

use std::cell::OnceCell;
use std::fs;
use std::ops::RangeInclusive;

use wildmatch::WildMatch;

use crate::runtime::adoption::{HigherClass, Place};
use crate::runtime::thread::{Credentials, Thread};
use crate::tag::{Tag, Wishes};

/// The kernel keeps this many bytes of a thread's name.
const NAME_BYTES: usize = 15;
const TOP_PRIORITY: u32 = 99;
const WILDCARDS: [char; 2] = ['*', '?'];

/// A thread matches if it meets every condition.
#[derive(Debug, Clone)]
pub struct Rule {
    /// Where it begins in its file.
    pub line: usize,
    pub conditions: Vec<Condition>,
    pub tag: Tag,
    pub wishes: Wishes,
}

#[derive(Debug, Clone)]
pub enum Condition {
    Name(WildMatch),
    /// The path as written, and the one to which its links lead.
    Executable(Vec<WildMatch>),
    /// It is matched against a path that ends in a slash.
    Cgroup(WildMatch),
    User(u32),
    /// Under SCHED_FIFO or SCHED_RR. Any other thread has 0.
    Priority(RangeInclusive<u32>),
}

/// A thread whose facts are read at most once, however many rules ask.
pub struct Candidate<'a> {
    thread: &'a Thread,
    executable: OnceCell<Option<String>>,
    cgroup: OnceCell<Option<String>>,
    credentials: OnceCell<Option<Credentials>>,
    priority: OnceCell<u32>,
}

impl Rule {
    pub fn matches(&self, candidate: &Candidate) -> bool {
        self.conditions.iter().all(|condition| candidate.meets(condition))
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
        let inside = path.strip_prefix("/sys/fs/cgroup").filter(|rest| rest.starts_with('/'));
        Ok(Self::Cgroup(WildMatch::new(inside.unwrap_or(&path))))
    }

    pub fn user(name: &str) -> Result<Self, String> {
        let by_name = || Some(nix::unistd::User::from_name(name).ok()??.uid.as_raw());
        let uid = name.parse().ok().or_else(by_name);
        uid.map(Self::User)
            .ok_or_else(|| format!("there is no user '{name}'; give a name or an id"))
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

impl<'a> Candidate<'a> {
    /// An adopted thread is matched by the priority of its `former` class.
    pub fn new(thread: &'a Thread, former: Option<HigherClass>) -> Self {
        let (executable, cgroup, credentials) = Default::default();
        let priority = former.map_or_else(OnceCell::new, |class| class.priority.into());
        Self { thread, executable, cgroup, credentials, priority }
    }

    fn meets(&self, condition: &Condition) -> bool {
        match condition {
            Condition::Name(pattern) => pattern.matches(&self.thread.name),
            Condition::Executable(patterns) => self
                .executable()
                .is_some_and(|path| patterns.iter().any(|pattern| pattern.matches(path))),
            Condition::Cgroup(pattern) => self.cgroup().is_some_and(|path| pattern.matches(path)),
            Condition::User(uid) => self.credentials().is_some_and(|who| who.belongs_to(*uid)),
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

    fn credentials(&self) -> Option<&Credentials> {
        self.credentials.get_or_init(|| self.thread.credentials().ok()).as_ref()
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
