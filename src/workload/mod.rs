//! Workloads: job tables and rt-app files, read into one model.

mod decode;
#[cfg(test)]
mod fuzz;
mod habits;
pub(crate) mod limits;
mod model;
mod read;
mod remarks;
pub(crate) mod rt_app;
mod table;
mod task;

pub(crate) use self::decode::{Text, read_text};
pub use self::habits::{Draw, Habits};
pub(crate) use self::habits::{Step, Steps};
pub use self::model::Workload;
pub(crate) use self::read::load_with;
pub use self::read::{load, parse};
pub(crate) use self::table::Hints;
pub use self::table::write_table;
pub use self::task::Task;
pub(crate) use self::task::heads;
