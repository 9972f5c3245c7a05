//! The tags on disk, so that they survive any end of the agent. The file lasts until a reboot.
//!
//! It has one line of JSON for its version, and one for each change. The last for a thread holds.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use log::warn;
use serde::{Deserialize, Serialize};
use smart_default::SmartDefault;

use crate::tag::{Tag, Tid, Wishes, is_default};
use crate::text::write_json;

/// The agent writes to this whenever a tag changes.
pub const JOURNAL: &str = "/run/scx_llzl/tags";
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

    /// Records `changes`, after which the tags are `all`.
    pub fn record(&mut self, changes: &[Line], all: impl ExactSizeIterator<Item = Line>) {
        self.lines += changes.len();
        let result = match &mut self.file {
            Some(file) if self.lines <= 2 * all.len() + SLACK_LINES => append(file, changes),
            _ => self.rewrite(&Vec::from_iter(all)),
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

/// Reads the journal, and from then on only what is new.
#[derive(SmartDefault)]
pub struct Follower {
    #[default(JOURNAL.into())]
    path: PathBuf,
    file: Option<BufReader<File>>,
    /// As much of the last line as has been written.
    partial: Vec<u8>,
    tags: BTreeMap<Tid, Line>,
}

impl Follower {
    fn at(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), file: None, partial: Vec::new(), tags: BTreeMap::new() }
    }

    /// The tags in force, if there is a journal. A line cut short by a crash is passed over.
    pub fn tags(&mut self) -> Option<&BTreeMap<Tid, Line>> {
        let is_current = |file: &File| file.metadata().is_ok_and(|it| it.nlink() > 0);
        if !self.file.as_ref().map(BufReader::get_ref).is_some_and(is_current) {
            *self = Self::at(&self.path);
            let (mut file, mut header) = (BufReader::new(File::open(&self.path).ok()?), Vec::new());
            if file.read_until(b'\n', &mut header).ok()? > 0
                && header.trim_ascii_end() != HEADER.as_bytes()
            {
                let path = self.path.display();
                warn!("{path} is from another version; threads must be tagged again");
                return Some(&self.tags);
            }
            self.file = Some(file);
        }
        while self.file.as_mut()?.read_until(b'\n', &mut self.partial).ok()? > 0 {
            if let Ok(line) = serde_json::from_slice::<Line>(&self.partial) {
                match line.tag {
                    Some(tag) if tag.check().is_ok() => self.tags.insert(line.tid, line),
                    _ => self.tags.remove(&line.tid),
                };
            }
            if self.partial.ends_with(b"\n") {
                self.partial.clear();
            }
        }
        Some(&self.tags)
    }
}

fn append(file: &mut File, lines: &[Line]) -> io::Result<()> {
    let mut bytes = Vec::new();
    lines.iter().try_for_each(|line| write_json(&mut bytes, line))?;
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

    fn read(path: impl Into<PathBuf>) -> Vec<Line> {
        Follower::at(path).tags().unwrap().values().copied().collect()
    }

    #[test]
    fn version_1_opens_even_when_cut_short() {
        let kept = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/tags/version-1");
        assert_eq!(read(kept), [line(7, 2)]);
    }

    #[test]
    fn a_line_counts_once_it_is_whole_and_another_version_has_none() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let json = serde_json::to_string(&line(7, 2)).unwrap();
        let (mut follower, (start, end)) = (Follower::at(file.path()), json.split_at(20));
        write!(&file, "{HEADER}\n{start}").unwrap();
        assert!(follower.tags().unwrap().is_empty());
        writeln!(&file, "{end}").unwrap();
        assert_eq!(follower.tags().unwrap()[&7], line(7, 2));
        fs::write(&file, format!("{}\n{json}\n", HEADER.replace('1', "2"))).unwrap();
        assert_eq!(read(file.path()), []);
        drop(file);
        assert_eq!(follower.tags(), None);
    }

    #[test]
    fn wishes_are_kept_and_a_tag_without_any_is_written_as_ever() {
        let kept = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/tags/version-1-wishes");
        let wishes = Wishes {
            gives_way: false,
            allowance: Some(Span::ZERO),
            guarantee: true,
            trusted: true,
            reclaim: true,
            overrun_signal: true,
            adopt: false,
            helpers: [5, 6],
        };
        let lines = [Line { wishes, ..line(7, 2) }, line(8, 1)];
        assert_eq!(read(kept), lines);
        let folder = tempfile::tempdir().unwrap();
        let mut journal = Journal::at(folder.path().join("tags"));
        journal.record(&lines, lines.into_iter());
        assert_eq!(fs::read_to_string(&journal.path).unwrap(), fs::read_to_string(kept).unwrap());
    }

    #[test]
    fn a_follower_keeps_up_through_changes_and_rewrites() {
        let folder = tempfile::tempdir().unwrap();
        let mut journal = Journal::at(folder.path().join("tags"));
        let mut follower = Follower::at(&journal.path);
        for round in 0..200 {
            let last = line(7, round % 4);
            journal.record(&[last], [last].into_iter());
            let found = follower.tags().unwrap().get(&7);
            assert_eq!(found.and_then(|line| line.tag), last.tag, "round {round}");
        }
    }

    #[test]
    fn stays_small_while_tags_come_and_go() {
        let folder = tempfile::tempdir().unwrap();
        let mut journal = Journal::at(folder.path().join("tags"));
        for tid in 1..1000 {
            journal.record(&[line(tid - 1, 0), line(tid, 1)], [line(tid, 1)].into_iter());
        }
        assert_eq!(read(&journal.path), [line(999, 1)]);
        assert!(fs::read_to_string(&journal.path).unwrap().lines().count() < 2 * SLACK_LINES);
    }
}
