//! Reading a trace: the audit, the causes of misses, and pictures.
