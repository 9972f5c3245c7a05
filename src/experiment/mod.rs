//! The paper's experiments and ours: generated task sets, run under every policy.

mod catalogue;
pub mod generate;
mod measure;
pub(crate) mod optimum;
mod plot;

pub(crate) use catalogue::{Experiment, Point, Shape};
pub use measure::Row;
pub(crate) use measure::measure;
pub use plot::COLOURS;
pub(crate) use plot::plot;
