//! Writing a trace, in constant memory.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::codec::{Field, put_record};
use super::{END, Header, MAGIC, Record, VERSION};
use crate::time::Instant;

const BUFFER_BYTES: usize = 64 << 10;

/// After an error, drop the writer: what reached the file opens as a trace that was cut short.
#[derive(Debug)]
pub struct Writer {
    out: BufWriter<File>,
    /// The record being written, kept to save an allocation for each.
    record: Vec<u8>,
    last: Instant,
}

impl Writer {
    /// Creates or replaces `path`, which may be a pipe. A full disk is no error until a later
    /// call, so that it does not keep the scheduler from starting.
    pub fn create(path: impl AsRef<Path>, header: &Header) -> anyhow::Result<Self> {
        let path = path.as_ref();
        let file = File::create(path).with_context(|| {
            format!("cannot create the trace {}; give --trace a writable path", path.display())
        })?;
        let mut out = BufWriter::with_capacity(BUFFER_BYTES, file);
        out.write_all(&opening(header)?)?;
        // On failure the bytes stay in the buffer, and the next flush reports it.
        let _ = out.flush();
        Ok(Self { out, record: Vec::new(), last: Instant::ZERO })
    }

    pub fn write(&mut self, record: &Record) -> io::Result<()> {
        self.record.clear();
        put_record(record, &mut self.last, &mut self.record);
        self.out.write_all(&self.record)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }

    /// Marks the trace as complete.
    pub fn finish(mut self) -> io::Result<()> {
        self.out.write_all(&[END])?;
        self.flush()
    }
}

/// All that comes before the first record.
pub(super) fn opening(header: &Header) -> io::Result<Vec<u8>> {
    let mut bytes = [MAGIC.as_slice(), &VERSION.to_le_bytes()].concat();
    serde_json::to_string(header)?.put(&mut bytes);
    Ok(bytes)
}

/// Where one policy's trace goes, of `count` that are compared. With several, `out.trace` becomes
/// `out.edf.trace`.
pub fn path_for(file: &Path, policy: impl ToString, count: usize) -> PathBuf {
    if count == 1 {
        return file.into();
    }
    let mut path = file.with_extension(policy.to_string());
    path.add_extension(file.extension().unwrap_or_default());
    path
}
