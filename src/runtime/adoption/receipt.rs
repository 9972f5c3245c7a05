//! What is owed to each adopted thread, on disk, so that any process can give it back.
//!
//! Each agent has a folder, with a file for each thread. The file is whole before the thread leaves its
//! class, and is removed only once the thread is back.

use std::fs;
use std::io;
use std::path::Path;

use log::warn;
use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use super::class::{HigherClass, Place};
use crate::runtime::thread::Thread;
use crate::tag::Tid;
use crate::text::printable;

const VERSION: u32 = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    version: u32,
    tid: Tid,
    /// Tells the thread from a later one with its id.
    start_time: u64,
    pub class: HigherClass,
}

impl Receipt {
    pub fn new(thread: &Thread, class: HigherClass) -> Self {
        Self { version: VERSION, tid: thread.tid, start_time: thread.start_time, class }
    }

    fn read(path: &Path) -> Option<Self> {
        let receipt: Self = serde_json::from_slice(&fs::read(path).ok()?).ok()?;
        (receipt.version == VERSION).then_some(receipt)
    }

    pub fn file(&self, folder: &Path) -> io::Result<()> {
        fs::write(folder.join(self.tid.to_string()), serde_json::to_string(self)? + "\n")
    }

    pub fn discard(&self, folder: &Path) {
        let _ = fs::remove_file(folder.join(self.tid.to_string()));
    }

    /// Gives the thread its class, if it lives and is as adoption left it. Says whether it did.
    pub fn redeem(&self) -> Result<bool, Errno> {
        let thread = Thread::find(self.tid, self.start_time);
        let Some(thread) = thread.filter(|_| Place::of(self.tid) == Place::Ext) else {
            return Ok(false);
        };
        match self.class.enter(self.tid) {
            Ok(()) => Ok(true),
            Err(Errno::ESRCH) => Ok(false),
            Err(errno) => {
                let (name, Self { tid, class, .. }) = (printable(&thread.name), self);
                warn!("cannot give {name} ({tid}) its {class} back: {}; use chrt", errno.desc());
                Err(errno)
            }
        }
    }
}

/// What became of some receipts.
#[derive(Debug, Clone, Copy, Default, derive_more::AddAssign)]
pub struct Redeemed {
    pub restored: usize,
    pub refused: usize,
}

impl Redeemed {
    /// Redeems the receipts in `folder` and below it, and removes them.
    pub fn under(folder: &Path) -> Self {
        let mut redeemed = Self::default();
        for path in fs::read_dir(folder).into_iter().flatten().flatten().map(|it| it.path()) {
            match Receipt::read(&path).map(|receipt| receipt.redeem()) {
                Some(Ok(restored)) => redeemed.restored += usize::from(restored),
                Some(Err(_)) => redeemed.refused += 1,
                None => redeemed += Self::under(&path),
            }
        }
        let _ = fs::remove_dir_all(folder);
        redeemed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_opens_and_is_written_as_it_was() {
        let kept = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/adopted/version-1");
        let receipt = Receipt::read(Path::new(kept)).unwrap();
        assert_eq!((receipt.start_time, receipt.class.to_string()), (500, "SCHED_RR 20".into()));
        let folder = tempfile::tempdir().unwrap();
        receipt.file(folder.path()).unwrap();
        assert_eq!(fs::read(folder.path().join("7")).unwrap(), fs::read(kept).unwrap());
    }
}
