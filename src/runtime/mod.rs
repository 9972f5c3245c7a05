//! Everything that needs a kernel with sched_ext.

pub(crate) mod adoption;
pub(crate) mod bandwidth;
pub(crate) mod bpf;
pub mod control;
#[doc(hidden)]
pub mod domains;
pub(crate) mod journal;
#[doc(hidden)]
pub mod preflight;
pub(crate) mod presence;
pub(crate) mod probes;
pub(crate) mod run_folder;
pub(crate) mod settings;
#[doc(hidden)]
pub mod stats;
#[doc(hidden)]
pub mod thread;
mod uncallable;
pub mod user;
pub(crate) mod worker;

pub use settings::Engine;
pub(crate) use settings::Settings;
