//! The paper's experiments and ours: generated task sets, run under every policy.

mod catalogue;
pub mod generate;
mod measure;
pub mod optimum;
mod plot;

pub use catalogue::{Experiment, Point, Shape};
pub use measure::{Row, measure};
pub use plot::{COLOURS, plot};
