//! Generated workloads, and the experiments that compare policies on them.
