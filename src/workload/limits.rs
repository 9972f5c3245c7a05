//! The most that a workload file may ask for. Each limit is far above real use.

use crate::time::Span;

pub const MAX_FILE_MIB: u64 = 64;
/// Rows of a job table.
pub const MAX_TASKS: usize = 1_000_000;
/// A name in a job table.
pub const MAX_ROW_NAME_BYTES: usize = 4096;
/// Attributes of an XML element, and of all the tasks together.
pub(super) const MAX_ATTRIBUTES: usize = 64;
/// Naps within one job.
pub const MAX_WAITS: u32 = 1000;
/// Threads of an rt-app file, instances included.
pub const MAX_THREADS: usize = 32_768;
/// A name in an rt-app file, which each of a task's threads repeats.
pub const MAX_NAME_BYTES: usize = 255;
/// Values in an rt-app file, and events over all its threads.
pub const MAX_VALUES: usize = 2_000_000;
/// Objects and arrays within one another, as in the JSON library that rt-app uses.
pub const MAX_NESTING: usize = 32;
/// Any time in a file, its duration included: 30 days.
pub const MAX_TIME: Span = Span::secs(30 * 24 * 3600);
