//! The paper's experiments and ours: generated task sets, run under every policy.

pub mod generate;
