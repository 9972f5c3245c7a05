//! Whether a set of tasks will meet its deadlines.
