//! Kernel settings that a suite changes for a while.

use std::fs;

use anyhow::{Context, Result};
use scx_llzl::run::Undo;

/// Sets `kernel.NAME` until the result is dropped.
pub fn set(name: &str, value: &str) -> Result<Undo> {
    let path = format!("/proc/sys/kernel/{name}");
    let old = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
    fs::write(&path, value).with_context(|| format!("cannot write {path}"))?;
    Ok(Undo::new(move || {
        // SCHED_DEADLINE's limit cannot return until the threads above it have given up their shares.
        for _ in 0..20 {
            if fs::write(&path, &old).is_ok() {
                return;
            }
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
        eprintln!("warning: could not restore {path}; write {} to it", old.trim());
    }))
}
