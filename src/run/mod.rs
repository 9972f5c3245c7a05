//! Running a workload with real threads, under one scheduler after another.

mod under;

pub use under::Under;
