//! The folder that only one agent at a time may use.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;

use anyhow::{Context, Result, bail};

/// Holds the control socket and the journal of tags.
pub const RUN_FOLDER: &str = "/run/scx_llzl";

/// Two agents that start together would both pass the check for a loaded scheduler.
pub fn claim() -> Result<File> {
    fs::create_dir_all(RUN_FOLDER).with_context(|| format!("cannot create {RUN_FOLDER}"))?;
    fs::set_permissions(RUN_FOLDER, Permissions::from_mode(0o755))?;
    // Only root may open it, or anyone could hold the lock and keep the scheduler from starting.
    let lock = File::create(format!("{RUN_FOLDER}/lock"))?;
    lock.set_permissions(Permissions::from_mode(0o600))?;
    if lock.try_lock().is_err() {
        bail!("another scx_llzl is already running, or starting; use that one, or stop it first");
    }
    Ok(lock)
}
