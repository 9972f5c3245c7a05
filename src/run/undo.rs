//! Changes to the machine that are undone on every way out, Ctrl-C included.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, Once, PoisonError};

type Action = Box<dyn FnOnce() + Send>;

/// The status by which shells report a command that SIGINT ended.
const INTERRUPTED: i32 = 130;

static PENDING: Mutex<BTreeMap<u64, Action>> = Mutex::new(BTreeMap::new());

/// Runs an action when it is dropped, or before Ctrl-C ends the process.
#[derive(Debug)]
#[must_use]
pub struct Undo(u64);

impl Undo {
    pub fn new(action: impl FnOnce() + Send + 'static) -> Self {
        static HANDLER: Once = Once::new();
        // This fails only if the program has a handler of its own, which then decides what happens.
        HANDLER.call_once(|| drop(ctrlc::set_handler(undo_all_and_exit)));
        let mut pending = pending();
        let id = pending.last_key_value().map_or(0, |(last, _)| last + 1);
        pending.insert(id, Box::new(action));
        Self(id)
    }
}

impl Drop for Undo {
    fn drop(&mut self) {
        // The lock is held meanwhile, so that Ctrl-C cannot end the process halfway.
        let mut pending = pending();
        if let Some(action) = pending.remove(&self.0) {
            action();
        }
    }
}

fn pending() -> MutexGuard<'static, BTreeMap<u64, Action>> {
    PENDING.lock().unwrap_or_else(PoisonError::into_inner)
}

fn undo_all_and_exit() {
    let mut pending = pending();
    while let Some((_, action)) = pending.pop_last() {
        action();
    }
    std::process::exit(INTERRUPTED);
}
