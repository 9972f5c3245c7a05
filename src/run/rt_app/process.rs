//! One rt-app process, in a private folder. Every wait for it has a limit.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::sys::statvfs::statvfs;
use nix::unistd::Pid;
use shared_child::SharedChild;
use tempfile::TempDir;

use super::script::{LOG_BASE, Script};
use crate::clock;
use crate::run::Undo;
use crate::runtime::thread;
use crate::sys::child::end_with_parent;
use crate::tag::Tid;
use crate::time::{Instant, Span};

const PROGRAM: &str = "rt-app";
const SCRIPT: &str = "workload.json";
const MESSAGES: &str = "messages";
/// How long threads get to finish the event in hand. It is above any deadline that 1.0 can ask for.
pub const STOP_LIMIT: Span = Span::secs(3);
/// A run stops before its logs have filled the disk to within this many bytes.
const SPARE_BYTES: u64 = 4 << 20;

/// rt-app ended by itself, with these complaints.
#[derive(Debug, thiserror::Error)]
#[error("rt-app ended early ({status}): {complaints}")]
pub struct EarlyExit {
    status: ExitStatus,
    pub complaints: String,
}

pub struct Process {
    child: Arc<SharedChild>,
    /// Kills rt-app and removes the folder, after Ctrl-C too.
    _undo: Undo,
    folder: TempDir,
}

pub fn check_installed() -> Result<()> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    ensure!(
        std::env::split_paths(&path).any(|folder| folder.join(PROGRAM).is_file()),
        "an rt-app file is run by rt-app, which is not on the PATH; install it (apt install rt-app), or try the file with `scx_llzl sim`"
    );
    Ok(())
}

impl Process {
    /// With `tagged`, rt-app runs under `scx_llzl exec`, which keeps the process's id.
    pub fn start(script: &Script, tagged: bool) -> Result<Self> {
        let unwritable = "cannot write a folder for rt-app's logs; set TMPDIR to a writable one";
        let folder = TempDir::with_prefix("scx_llzl-").context(unwritable)?;
        let path = folder.path().to_owned();
        fs::write(path.join(SCRIPT), script.to_json()).context(unwritable)?;
        let messages = fs::File::create(path.join(MESSAGES)).context(unwritable)?;
        let mut command = Command::new(PROGRAM);
        if tagged {
            command = Command::new(std::env::current_exe()?);
            command.args(["exec", "--", PROGRAM]);
        }
        command.arg(SCRIPT).current_dir(&path).stdin(Stdio::null()).stdout(Stdio::null());
        let child = SharedChild::spawn(end_with_parent(command.stderr(messages)));
        let child = Arc::new(child.context("cannot start rt-app")?);
        let doomed = Arc::clone(&child);
        let undo = Undo::new(move || {
            let _ = doomed.kill().and_then(|()| doomed.wait());
            let _ = fs::remove_dir_all(path);
        });
        Ok(Self { child, folder, _undo: undo })
    }

    fn pid(&self) -> Tid {
        self.child.id().cast_signed()
    }

    pub fn log(&self, key: &str, index: usize) -> PathBuf {
        self.folder.path().join(format!("{LOG_BASE}-{key}-{index}.log"))
    }

    fn messages(&self) -> String {
        let bytes = fs::read(self.folder.path().join(MESSAGES)).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into()
    }

    /// Whether all its threads exist, and it has taken its time zero.
    pub fn has_started(&self) -> bool {
        self.messages().contains("starting thread")
    }

    /// Its threads but the main one, in the order of their creation, which is the script's.
    pub fn threads(&self) -> Vec<Tid> {
        thread::of_process(self.pid()).into_iter().skip(1).collect()
    }

    /// Asks `is_done` at each `step` until `end`, and tells whether it became true.
    /// Fails if rt-app ends meanwhile.
    pub fn watch(
        &self,
        end: Instant,
        step: Span,
        mut is_done: impl FnMut(&Self) -> bool,
    ) -> Result<bool> {
        loop {
            if let Some(status) = self.child.try_wait()? {
                return Err(self.early_exit(status).into());
            }
            self.check_room()?;
            let (is_done, now) = (is_done(self), clock::now());
            if is_done || now >= end {
                return Ok(is_done);
            }
            clock::sleep_until(end.min(now + step));
        }
    }

    fn early_exit(&self, status: ExitStatus) -> EarlyExit {
        let messages = self.messages();
        let is_complaint = |line: &&str| !line.contains("<notice>") && !line.trim().is_empty();
        let lines: Vec<&str> = messages.lines().filter(is_complaint).take(8).collect();
        EarlyExit { status, complaints: lines.join("; ") }
    }

    /// rt-app does not notice a full disk, and the rows that it lost would count as misses.
    fn check_room(&self) -> Result<()> {
        let disk = statvfs(self.folder.path())?;
        ensure!(
            disk.blocks() == 0 || disk.blocks_available() * disk.fragment_size() > SPARE_BYTES,
            "no room is left for rt-app's logs in {}; set TMPDIR to a larger disk, or shorten --duration",
            self.folder.path().display()
        );
        Ok(())
    }

    /// Waits for a script that ends by itself.
    pub fn finish(&self, limit: Span) -> Result<()> {
        match self.watch(clock::now() + limit, Span::millis(50), |_| false) {
            Ok(_) => bail!("rt-app did not finish within {limit}"),
            Err(error) if error.downcast_ref().is_some_and(|e: &EarlyExit| e.status.success()) => {
                Ok(())
            }
            Err(error) => Err(error),
        }
    }

    /// Stops rt-app. Returns the threads that had to be killed, whose last rows are lost.
    pub fn stop(&self) -> Result<Vec<Tid>> {
        let end = clock::now() + STOP_LIMIT;
        let mut targets = vec![self.pid()];
        while clock::now() < end {
            // The first signal tells every thread to stop. Later ones cut their sleeps short.
            for tid in targets {
                let _ = kill(Pid::from_raw(tid), Signal::SIGTERM);
            }
            clock::sleep_until(clock::now() + Span::millis(50));
            if self.child.try_wait()?.is_some() {
                return Ok(Vec::new());
            }
            targets = self.threads();
        }
        let stuck = self.threads();
        self.child.kill()?;
        Ok(stuck)
    }
}
