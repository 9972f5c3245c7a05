//! Running an unchanged program so that its SCHED_DEADLINE requests become tags.
//!
//! This process puts a seccomp filter on itself and then becomes the command, so the command has
//! our process id, parent, signals and exit status. The filter sends five system calls to a
//! supervisor, a detached process that lives for as long as any filtered thread does.
//!
//! ```text
//! command and its children ── filter ──> supervisor ── control socket ──> scheduler
//! ```

mod attr;
mod caller;
mod calls;
mod denial;
mod fallback;
mod filter;
mod identity;
mod inbox;
mod ledger;
mod link;
mod sentinel;
mod supervisor;

use std::ffi::{CString, OsString};
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use anyhow::{Context, Result};
use nix::errno::Errno;

use self::ledger::Ledger;
use crate::runtime::control::{self, Guarantee, PENDING};
use crate::runtime::preflight::Machine;
use crate::runtime::thread::Thread;
use crate::sys::{process, seccomp};
use crate::tag::{Tag, Wishes};
use crate::text::printable;

/// The statuses that a shell gives.
const CANNOT_EXECUTE: u8 = 126;
const NOT_FOUND: u8 = 127;

/// Becomes `command`, with `tag` on its main thread and `wishes` for every tag. Returns only if it
/// cannot be started.
pub fn run(command: &[OsString], tag: Option<Tag>, wishes: Wishes) -> Result<ExitCode> {
    let words = command.iter().map(|word| CString::new(word.as_bytes()));
    let words = words.collect::<Result<Vec<_>, _>>()?;
    control::status()?;
    Machine::this().check_pid_namespace()?;
    let me = Thread::open(nix::unistd::gettid().as_raw()).context("cannot read /proc")?;
    // The kernel allows one listener, so under another `exec` that one's supervisor serves.
    if filter::is_loaded() {
        tag_main_thread(&me, tag, &wishes)?;
    } else {
        let instructions = filter::compile().context("cannot build the seccomp filter")?;
        let (socket, helpers) = supervisor::start(Ledger::new(&me, tag, wishes))
            .context("cannot start the process that answers the command's requests")?;
        tag_main_thread(&me, tag, &Wishes { helpers, ..wishes })?;
        let listener = filter::load(&instructions)?;
        seccomp::send_listener(&socket, listener).context("the supervisor has gone")?;
    }
    let Err(errno) = process::become_command(&words);
    let name = command.first().map(|name| name.to_string_lossy()).unwrap_or_default();
    Ok(report_unstarted(&printable(&name), errno))
}

fn tag_main_thread(me: &Thread, tag: Option<Tag>, wishes: &Wishes) -> Result<()> {
    let Some(tag) = tag else { return Ok(()) };
    let accepted = link::tag(me, tag, wishes)?;
    if let Some(warning) = accepted.warning {
        eprintln!("warning: {}", printable(&warning));
    }
    if accepted.guarantee == Guarantee::Pending && wishes.guarantee {
        eprintln!("note: {PENDING}");
    }
    Ok(())
}

fn report_unstarted(name: &str, errno: Errno) -> ExitCode {
    let (status, step) = match errno {
        Errno::ENOENT => (NOT_FOUND, "check its spelling and the PATH"),
        _ => (CANNOT_EXECUTE, "check that it is a program that you may execute"),
    };
    eprintln!("error: cannot run '{name}': {}; {step}", errno.desc());
    ExitCode::from(status)
}
