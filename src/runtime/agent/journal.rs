//! The tags on disk, so that they survive any end of the agent. The file lasts until a reboot.
//!
//! It has one line of JSON for its version, and one for each change. The last for a thread holds.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use log::warn;
use serde::{Deserialize, Serialize};

use crate::runtime::control::JOURNAL;
use crate::tag::{Tag, Tid, Wishes, is_default};

const HEADER: &str = r#"{"format":"scx_llzl tags","version":1}"#;
/// The file is written anew once it has this many lines more than twice the number of tags.
const SLACK_LINES: usize = 64;

/// Who asked for a tag.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Origin {
    Root,
    /// A member of the group, whose cap it counts against.
    Member,
    Rule,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Line {
    pub tid: Tid,
    /// Tells the thread from a later one with its id.
    pub start_time: u64,
    /// `None` takes the tag away.
    pub tag: Option<Tag>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub wishes: Wishes,
    pub origin: Origin,
}

pub struct Journal {
    path: PathBuf,
    file: Option<File>,
    lines: usize,
}

impl Journal {
    pub fn at(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), file: None, lines: 0 }
    }

    /// The tags that were in force. A line cut short by a crash is passed over.
    pub fn read(&self) -> Vec<Line> {
        let bytes = fs::read(&self.path).unwrap_or_default();
        let text = String::from_utf8_lossy(&bytes);
        let mut lines = text.lines();
        if lines.next().is_some_and(|header| header != HEADER) {
            warn!("{} is from another version; threads must be tagged again", self.path.display());
            return Vec::new();
        }
        let changes = lines.filter_map(|line| serde_json::from_str::<Line>(line).ok());
        let latest: BTreeMap<Tid, Line> = changes.map(|line| (line.tid, line)).collect();
        latest
            .into_values()
            .filter(|line| line.tag.is_some_and(|tag| tag.check().is_ok()))
            .collect()
    }

    /// Records `changes`, which have brought the number of tags to `count`. `all` gives those.
    pub fn record(&mut self, changes: &[Line], count: usize, all: impl FnOnce() -> Vec<Line>) {
        self.lines += changes.len();
        let result = match &mut self.file {
            Some(file) if self.lines <= 2 * count + SLACK_LINES => append(file, changes),
            _ => self.rewrite(&all()),
        };
        if let Err(error) = result {
            self.file = None;
            // `exec` takes a journal that has not changed to mean that no tag has.
            let _ = fs::remove_file(&self.path);
            warn!("cannot write {} ({error}); tags may not survive a restart", self.path.display());
        }
    }

    fn rewrite(&mut self, lines: &[Line]) -> io::Result<()> {
        let draft = self.path.with_extension("new");
        let mut file = File::create(&draft)?;
        writeln!(file, "{HEADER}")?;
        append(&mut file, lines)?;
        fs::rename(draft, &self.path)?;
        (self.file, self.lines) = (Some(file), lines.len());
        Ok(())
    }
}

/// Each tagged thread's start time and tag, as the last agent left them, and whether root gave it.
pub fn tags_in_force() -> Option<BTreeMap<Tid, (u64, Tag, bool)>> {
    fs::metadata(JOURNAL).ok()?;
    let lines = Journal::at(JOURNAL).read().into_iter();
    let terms = |line: Line| Some((line.start_time, line.tag?, line.origin == Origin::Root));
    Some(lines.filter_map(|line| Some((line.tid, terms(line)?))).collect())
}

/// Follows the journal from another process, reading only what is new.
#[derive(Default)]
pub struct Follower {
    file: Option<File>,
    /// Each tagged thread's start time and tag.
    tags: BTreeMap<Tid, (u64, Tag)>,
}

impl Follower {
    /// The tag that the journal gives a thread now.
    pub fn tag_of(&mut self, tid: Tid, start_time: u64) -> Option<Tag> {
        self.catch_up();
        self.tags.get(&tid).filter(|found| found.0 == start_time).map(|found| found.1)
    }

    pub fn catch_up(&mut self) {
        if self.read_on(Path::new(JOURNAL)).is_none() {
            *self = Self::default();
        }
    }

    fn read_on(&mut self, path: &Path) -> Option<()> {
        let is_current = |file: &File| file.metadata().is_ok_and(|it| it.nlink() > 0);
        if !self.file.as_ref().is_some_and(is_current) {
            *self = Self { file: Some(File::open(path).ok()?), ..Self::default() };
        }
        for line in BufReader::new(self.file.as_ref()?).lines() {
            let line = line.ok()?;
            if line != HEADER {
                let Line { tid, start_time, tag, .. } = serde_json::from_str(&line).ok()?;
                self.tags.remove(&tid);
                self.tags.extend(tag.map(|tag| (tid, (start_time, tag))));
            }
        }
        Some(())
    }
}

fn append(file: &mut File, lines: &[Line]) -> io::Result<()> {
    let mut bytes = Vec::new();
    for line in lines {
        serde_json::to_writer(&mut bytes, line)?;
        bytes.push(b'\n');
    }
    file.write_all(&bytes)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::Span;

    fn line(tid: Tid, wcet_ms: i64) -> Line {
        let tag = Tag::new(Span::millis(wcet_ms), Span::millis(10), None).ok();
        Line { tid, start_time: 500, tag, wishes: Wishes::default(), origin: Origin::Member }
    }

    #[test]
    fn version_1_opens_even_when_cut_short() {
        let journal =
            Journal::at(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/tags/version-1"));
        assert_eq!(journal.read(), [line(7, 2)]);
    }

    #[test]
    fn wishes_are_kept_and_a_tag_without_any_is_written_as_ever() {
        let kept = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/tags/version-1-wishes");
        let wishes = Wishes {
            allowance: Some(Span::ZERO),
            guarantee: true,
            trusted: true,
            reclaim: true,
            overrun_signal: true,
            adopt: false,
            helpers: [5, 6],
        };
        let lines = [Line { wishes, ..line(7, 2) }, line(8, 1)];
        assert_eq!(Journal::at(kept).read(), lines);
        let folder = tempfile::tempdir().unwrap();
        let mut journal = Journal::at(folder.path().join("tags"));
        journal.record(&lines, lines.len(), || lines.to_vec());
        assert_eq!(fs::read_to_string(&journal.path).unwrap(), fs::read_to_string(kept).unwrap());
    }

    #[test]
    fn a_follower_keeps_up_through_changes_and_rewrites() {
        let folder = tempfile::tempdir().unwrap();
        let (mut journal, mut follower) =
            (Journal::at(folder.path().join("tags")), Follower::default());
        for round in 0..200 {
            let last = line(7, round % 4);
            journal.record(&[last], 1, || vec![last]);
            follower.read_on(&journal.path).unwrap();
            assert_eq!(follower.tags.get(&7).map(|found| found.1), last.tag, "round {round}");
        }
    }

    #[test]
    fn stays_small_while_tags_come_and_go() {
        let folder = tempfile::tempdir().unwrap();
        let mut journal = Journal::at(folder.path().join("tags"));
        for tid in 1..1000 {
            journal.record(&[line(tid - 1, 0), line(tid, 1)], 1, || vec![line(tid, 1)]);
        }
        assert_eq!(journal.read(), [line(999, 1)]);
        assert!(fs::read_to_string(&journal.path).unwrap().lines().count() < 2 * SLACK_LINES);
    }
}
