//! Reading a trace, one record at a time.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek};
use std::path::Path;

use anyhow::Context;

use super::codec::{FURTHEST, Field, get_record, invalid};
use super::{END, Header, MAGIC, Record, VERSION};
use crate::bad_input;
use crate::cpus::CpuSet;
use crate::error::BadInput;
use crate::time::Instant;

/// An iterator over a trace's records. It ends at the last whole record of a file that was cut
/// short, and gives an error for one that is damaged.
#[derive(Debug)]
pub struct Reader {
    name: String,
    version: u32,
    header: Header,
    /// The records that the file had on opening. Every pass stops there, even if it still grows.
    input: BufReader<io::Take<File>>,
    /// The offset of the first record.
    start: u64,
    last: Instant,
    state: State,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Reading,
    Complete,
    CutShort,
}

impl Reader {
    pub fn open(path: impl AsRef<Path>) -> anyhow::Result<Self> {
        let name = path.as_ref().display().to_string();
        let unreadable = |error| BadInput(format!("cannot read the trace {name}: {error}"));
        let mut file = File::open(path).map_err(unreadable)?;
        let (version, header) =
            read_start(&mut file, &name).map_err(|error| match error.downcast::<io::Error>() {
                Ok(error) if error.kind() == ErrorKind::UnexpectedEof => BadInput(format!(
                    "the trace {name} is cut short before its first event; record it again"
                ))
                .into(),
                Ok(error) => unreadable(error).into(),
                Err(refusal) => refusal,
            })?;
        if !file.metadata()?.is_file() {
            file =
                spool(file).with_context(|| format!("cannot copy {name} to a temporary file"))?;
        }
        let (start, length) = (file.stream_position()?, file.metadata()?.len());
        let input = BufReader::with_capacity(64 << 10, file.take(length.saturating_sub(start)));
        Ok(Self { name, version, header, input, start, last: Instant::ZERO, state: State::Reading })
    }

    /// Of the file's format.
    pub fn version(&self) -> u32 {
        self.version
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    /// Whether the records ended without the writer's closing mark. Known once they have ended.
    pub fn cut_short(&self) -> bool {
        self.state == State::CutShort
    }

    /// Goes back to the first record.
    pub(crate) fn rewind(&mut self) -> io::Result<()> {
        self.input.rewind()?;
        (self.last, self.state) = (Instant::ZERO, State::Reading);
        Ok(())
    }

    fn read_record(&mut self) -> io::Result<Option<Record>> {
        let mut kind = [0];
        self.input.read_exact(&mut kind)?;
        match kind[0] {
            END if self.input.fill_buf()?.is_empty() => Ok(None),
            END => Err(invalid("more follows the closing mark")),
            // A crash can leave a file's last blocks as zeros.
            0 if (&mut self.input).bytes().all(|byte| matches!(byte, Ok(0))) => {
                Err(ErrorKind::UnexpectedEof.into())
            }
            kind => {
                let record = get_record(kind, self.last, &mut self.input)?;
                self.last = record.time;
                if self.last.0.abs() > FURTHEST {
                    return Err(invalid("a record's time is out of range"));
                }
                Ok(Some(record))
            }
        }
    }
}

impl Iterator for Reader {
    type Item = Result<Record, BadInput>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.state != State::Reading {
            return None;
        }
        // A `Take` keeps its own position, so this cannot fail.
        let offset = self.start + self.input.stream_position().unwrap_or_default();
        let error = match self.read_record() {
            Ok(Some(record)) => return Some(Ok(record)),
            Ok(None) => {
                self.state = State::Complete;
                return None;
            }
            Err(error) => error,
        };
        self.state = State::CutShort;
        let name = &self.name;
        let message = match error.kind() {
            ErrorKind::UnexpectedEof => return None,
            ErrorKind::InvalidData => format!(
                "the trace {name} is damaged at byte {offset}: {error}; `head -c {offset}` keeps the part before it, which opens"
            ),
            _ => format!("cannot read the trace {name} at byte {offset}: {error}"),
        };
        Some(Err(BadInput(message)))
    }
}

/// Reads up to the first record and no further, since `file` may be a pipe.
fn read_start(file: &mut File, name: &str) -> anyhow::Result<(u32, Header)> {
    let (mut magic, mut version) = (Vec::new(), [0; 4]);
    file.take(MAGIC.len() as u64).read_to_end(&mut magic)?;
    if magic == MAGIC {
        file.read_exact(&mut version)?;
    }
    let version = u32::from_le_bytes(version);
    match version {
        0 => bad_input!("{name} is not a trace; record one with --trace on scx_llzl, run or sim"),
        1..=VERSION => {}
        newer => bad_input!(
            "{name} is a version {newer} trace, from a newer scx_llzl; this one reads up to version {VERSION}, so upgrade it"
        ),
    }
    let text = String::get(&mut BufReader::with_capacity(1, file))?;
    let header = serde_json::from_str(&text).map_err(|error| error.to_string()).and_then(checked);
    Ok((version, header.map_err(|cause| invalid(format!("its header is damaged ({cause})")))?))
}

fn checked(header: Header) -> Result<Header, String> {
    if !(0..=FURTHEST).contains(&header.margin.0) {
        return Err("the margin is out of range".into());
    }
    let mut seen = CpuSet::EMPTY;
    for &domain in &header.domains {
        if domain.is_empty() || !(seen & domain).is_empty() {
            return Err("a domain is empty or overlaps another".into());
        }
        seen = seen | domain;
    }
    if seen.is_empty() { Err("it names no CPU".into()) } else { Ok(header) }
}

/// A copy of what is left in a pipe, which can be read more than once.
fn spool(mut pipe: File) -> io::Result<File> {
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut pipe, &mut copy)?;
    copy.rewind()?;
    Ok(copy)
}
