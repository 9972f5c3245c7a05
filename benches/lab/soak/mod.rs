//! The soaks, which run under our loaded scheduler. The caller watches the kernel's log.
//!
//! Short ones are tests in tests/vm, which includes this folder.

pub mod churn;
pub mod health;
pub mod stress;
