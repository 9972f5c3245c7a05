//! Finding the rhythm of running threads, and the tags that would suit them. See docs/learn.md.
//!
//! ```text
//! tracefs -> event -> history -> beat -> rhythm -> lesson -> rules -> table -> advice -> text
//!  pages     events   bursts     heads    jobs      tags                       verdict
//! ```
//!
//! `watch` drives the first three over a `target`, and adds the `facts` of /proc. From `history` on
//! nothing does I/O, and no module uses one to its right.

mod advice;
mod beat;
mod event;
mod facts;
mod history;
mod lesson;
mod rhythm;
mod rules;
mod sample;
mod table;
mod target;
#[cfg(test)]
mod tests;
mod text;
mod tracefs;
mod watch;

pub use self::advice::Lesson;
pub use self::lesson::Headroom;
pub use self::target::Target;
pub use self::watch::{Plan, watch};
