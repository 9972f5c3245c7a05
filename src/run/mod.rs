//! Running a workload with real threads, under one scheduler after another.
