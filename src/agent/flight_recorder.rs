//! `--flight-recorder`: the last few seconds of events, written when a job misses.
//!
//! ```text
//!           a miss             AFTERMATH            the last slice
//! Watching -------> Triggered ----------> Writing ----------------> Written
//!    ^                                       | a failure               | a miss, with the file gone
//!    +------------- after RESPITE -----------+                         +---> Triggered
//! ```

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use log::{info, warn};

use crate::bad_input;
use crate::time::{Instant, Span};
use crate::trace::{Event, Flight, Header, Record};

/// Other jobs that the same trouble made late finish meanwhile.
const AFTERMATH: Span = Span::millis(100);
/// Under the user engine the agent outranks every job, so it writes a little at a time.
const SLICE_BYTES: u64 = 32 << 10;
const BETWEEN_SLICES: Span = Span::millis(2);
/// A full disk must not be tried at every miss.
const RESPITE: Span = Span::secs(60);

pub struct FlightRecorder {
    flight: Flight,
    path: PathBuf,
    /// The file has this name until it is whole.
    draft: PathBuf,
    state: State,
}

enum State {
    Watching { from: Instant },
    Triggered { until: Instant },
    Writing { rest: Box<dyn Read>, file: File, next: Instant },
    Written,
}

impl FlightRecorder {
    /// Fails now, and not days later, if `path` could not be written. A file that is there stays
    /// until there is a miss to replace it with.
    pub fn new(path: &Path, window: Span, header: Header) -> Result<Self> {
        let shown = path.display();
        if fs::symlink_metadata(path).is_ok_and(|file| !file.is_file()) {
            bad_input!(
                "{shown} is not a plain file; give --flight-recorder a name that it may replace"
            );
        }
        let draft = path.with_added_extension("part");
        File::create(&draft).and_then(|_| fs::remove_file(&draft)).with_context(|| {
            format!("cannot create {shown}; give --flight-recorder a writable path")
        })?;
        let (flight, state) =
            (Flight::new(header, window), State::Watching { from: Instant::ZERO });
        Ok(Self { flight, path: path.into(), draft, state })
    }

    pub fn note(&mut self, record: &Record) {
        self.flight.push(record, matches!(self.state, State::Triggered { .. }));
        let &Record { time, event: Event::Miss { .. } } = record else { return };
        let is_wanted = match self.state {
            State::Watching { from } => time >= from,
            State::Written => !self.path.exists(),
            State::Triggered { .. } | State::Writing { .. } => false,
        };
        if is_wanted {
            self.state = State::Triggered { until: time + AFTERMATH };
        }
    }

    pub fn due(&self) -> Option<Instant> {
        match self.state {
            State::Triggered { until: due } | State::Writing { next: due, .. } => Some(due),
            State::Watching { .. } | State::Written => None,
        }
    }

    pub fn attend(&mut self, now: Instant) {
        if self.due().is_some_and(|due| due <= now)
            && let Err(error) = self.advance(now)
        {
            let shown = self.path.display();
            warn!("a job missed, but {shown} cannot be written: {error}; the scheduler carries on");
            let _ = fs::remove_file(&self.draft);
            self.state = State::Watching { from: now + RESPITE };
        }
    }

    /// Writes whatever is owed.
    pub fn finish(&mut self) {
        while let Some(due) = self.due() {
            self.attend(due);
        }
    }

    fn advance(&mut self, now: Instant) -> io::Result<()> {
        let State::Writing { rest, file, next } = &mut self.state else {
            let (file, rest) = (File::create(&self.draft)?, Box::new(self.flight.take()?));
            self.state = State::Writing { rest, file, next: now };
            return Ok(());
        };
        *next = now + BETWEEN_SLICES;
        if io::copy(&mut rest.take(SLICE_BYTES), file)? < SLICE_BYTES {
            fs::rename(&self.draft, &self.path)?;
            let shown = self.path.display();
            info!(
                "a job missed; see `scx_llzl report {shown}`, and move that file to catch another"
            );
            self.state = State::Written;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cpus::CpuSet;
    use crate::policy::Policy;
    use crate::trace::{Reader, Source};

    fn recorder(path: &Path) -> Result<FlightRecorder> {
        let (source, domains) = (Source::KernelEngine, vec![CpuSet::first(1)]);
        let header = Header { source, policy: Policy::Llzl, margin: Span::ZERO, domains };
        FlightRecorder::new(path, Span::secs(5), header)
    }

    fn miss_at(recorder: &mut FlightRecorder, seconds: i64) {
        let time = Instant::ZERO + Span::secs(seconds);
        recorder.note(&Record { time, event: Event::Miss { tid: 1, lateness: Span(1) } });
        recorder.finish();
    }

    #[test]
    fn the_first_miss_replaces_an_old_file_and_no_later_one_does() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("flight");
        let last_second =
            || Reader::open(&path).unwrap().last().unwrap().unwrap().time.0 / 1_000_000_000;
        fs::write(&path, "old").unwrap();
        let mut recorder = recorder(&path).unwrap();
        recorder.finish();
        assert_eq!(fs::read(&path).unwrap(), b"old");
        [1, 2].into_iter().for_each(|second| miss_at(&mut recorder, second));
        assert_eq!(last_second(), 1);
        fs::remove_file(&path).unwrap();
        miss_at(&mut recorder, 3);
        assert_eq!((last_second(), folder.path().read_dir().unwrap().count()), (3, 1));
    }

    #[test]
    fn a_long_file_is_written_a_slice_at_a_time_and_appears_whole() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("flight");
        let mut recorder = recorder(&path).unwrap();
        let event = Event::Miss { tid: 1, lateness: Span(1) };
        let miss = Record { time: Instant::ZERO, event };
        (0..50_000).for_each(|_| recorder.note(&miss));
        let mut written = 0;
        while let Some(due) = recorder.due() {
            assert!(!path.exists());
            recorder.attend(due);
            let size = fs::metadata(&recorder.draft).or(fs::metadata(&path)).unwrap().len();
            assert!(size - std::mem::replace(&mut written, size) <= SLICE_BYTES);
        }
        let mut trace = Reader::open(&path).unwrap();
        assert_eq!((trace.by_ref().count(), trace.cut_short()), (50_000, false));
    }

    #[test]
    fn a_bad_path_is_refused_at_once_and_a_failure_is_tried_again_later() {
        let folder = tempfile::tempdir().unwrap();
        let (inner, path) = (folder.path().join("inner"), folder.path().join("inner/flight"));
        for (path, cause) in [(folder.path(), "not a plain file"), (&path, "a writable path")] {
            assert!(recorder(path).err().unwrap().to_string().contains(cause));
        }
        fs::create_dir(&inner).unwrap();
        let mut recorder = recorder(&path).unwrap();
        fs::remove_dir(&inner).unwrap();
        miss_at(&mut recorder, 1);
        fs::create_dir(&inner).unwrap();
        for (second, is_written) in [(2, false), (62, true)] {
            miss_at(&mut recorder, second);
            assert_eq!(path.exists(), is_written);
        }
    }
}
