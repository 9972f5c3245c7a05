//! A scheduler that runs as our child.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use shared_child::SharedChild;
use shared_child::unix::SharedChildExt;
use tempfile::NamedTempFile;

use super::Undo;
use crate::clock::{now, wait_for};
use crate::runtime::preflight::Machine;
use crate::sys::child::end_with_parent;
use crate::time::Span;

/// The verifier can take many seconds on a slow or emulated machine.
const LOADING: Span = Span::secs(120);
const STOPPING: Span = Span::secs(30);
const POLL: Span = Span::millis(20);
/// Enough of its output for the kernel's reason and its dump.
const QUOTED_LINES: usize = 200;

/// It is stopped when this is dropped, on Ctrl-C, and when the thread that started it dies.
#[derive(Debug)]
pub struct Daemon {
    child: Arc<SharedChild>,
    output: NamedTempFile,
    _stop: Undo,
}

impl Daemon {
    /// Starts `command`, and waits until `ready` holds of its process id.
    pub fn start(mut command: Command, ready: impl Fn(u32) -> bool) -> Result<Self> {
        let output = NamedTempFile::new().context("cannot make a temporary file; set TMPDIR")?;
        let file = || output.as_file().try_clone();
        command.stdin(Stdio::null()).stdout(file()?).stderr(file()?);
        // In a group of its own, the terminal's Ctrl-C reaches it only through us.
        let child = SharedChild::spawn(end_with_parent(command.process_group(0)))
            .map(Arc::new)
            .with_context(|| format!("cannot start {}", command.get_program().display()))?;
        let (pid, stopped) = (child.id(), Arc::clone(&child));
        let daemon = Self { child, output, _stop: Undo::new(move || stop(&stopped)) };
        let settled =
            wait_for(now() + LOADING, POLL, || ended(&daemon.child).is_some() || ready(pid));
        daemon.check().context("the scheduler did not load")?;
        ensure!(settled, "the scheduler did not load within {LOADING}:\n{}", daemon.quote());
        Ok(daemon)
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Fails, in the scheduler's own words, if it has ended.
    pub fn check(&self) -> Result<()> {
        ended(&self.child).map_or(Ok(()), |status| Err(self.failure(status)))
    }

    /// Stops it and returns all that it printed. Fails if it had ended already, or ends badly.
    pub fn stop(self) -> Result<String> {
        self.check().context("the scheduler ended during the run")?;
        stop(&self.child);
        match ended(&self.child) {
            Some(status) if status.success() => Ok(self.output()),
            Some(status) => Err(self.failure(status).context("the scheduler failed")),
            None => bail!("the scheduler (process {}) will not end; see dmesg", self.pid()),
        }
    }

    fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.output.path()).unwrap_or_default()).into()
    }

    fn quote(&self) -> String {
        let output = self.output();
        let lines: Vec<&str> = output.lines().collect();
        lines[lines.len().saturating_sub(QUOTED_LINES)..].join("\n")
    }

    fn failure(&self, status: ExitStatus) -> anyhow::Error {
        let quote = self.quote();
        match quote.strip_prefix("error: ") {
            Some(message) => anyhow!("{message}"),
            None => anyhow!("{status}\n{quote}"),
        }
    }
}

fn ended(child: &SharedChild) -> Option<ExitStatus> {
    child.try_wait().ok().flatten()
}

/// Returns once the kernel has the machine back, so that the next scheduler can load.
fn stop(child: &SharedChild) {
    let has_ended = || ended(child).is_some();
    if has_ended() {
        return;
    }
    for signal in [libc::SIGTERM, libc::SIGKILL] {
        if child.send_signal(signal).is_ok() && wait_for(now() + STOPPING, POLL, has_ended) {
            break;
        }
    }
    Machine::this().await_unloading();
}

#[cfg(test)]
mod tests {
    use nix::sys::signal::kill;
    use nix::unistd::Pid;

    use super::*;

    fn shell(script: &str) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c", script]);
        command
    }

    #[test]
    fn a_child_that_fails_to_load_is_quoted() {
        let error = Daemon::start(shell("echo 'error: no BTF' >&2; exit 1"), |_| false);
        assert_eq!(format!("{:#}", error.unwrap_err()), "the scheduler did not load: no BTF");
    }

    #[test]
    fn dropping_it_ends_the_child() {
        let daemon = Daemon::start(shell("exec sleep 600"), |_| true).unwrap();
        let pid = Pid::from_raw(daemon.pid().cast_signed());
        assert_eq!(kill(pid, None), Ok(()));
        drop(daemon);
        assert_eq!(kill(pid, None), Err(nix::errno::Errno::ESRCH));
    }
}
