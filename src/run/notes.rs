//! What the notes on a run say, whichever program ran its threads.

use crate::text::some_of;

/// How many threads a note names.
pub const NAMED: usize = 8;
pub const UNLOCKED: &str = "memory could not be locked, so page faults may have delayed jobs";

pub fn refused(names: &[&str], reason: &str) -> String {
    let (count, names) = (names.len(), some_of(names, NAMED));
    format!("{count} refused, and run as ordinary threads ({names}): {reason}")
}
