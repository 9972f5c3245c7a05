//! Reading what the scheduler recorded.

use scx_llzl::runtime::control;
use scx_llzl::time::Instant;
use scx_llzl::trace::{Event, Header, Reader, Record};

use super::SHARED_TRACE;

/// A trace that must have dropped nothing.
#[track_caller]
pub fn read_trace(path: &str) -> (Header, Vec<Record>) {
    let reader = Reader::open(path).unwrap();
    let header = reader.header().clone();
    let records: Vec<Record> = reader.map(Result::unwrap).collect();
    let dropped = records.iter().find(|record| matches!(record.event, Event::Dropped { .. }));
    assert_eq!(dropped, None);
    (header, records)
}

/// What the scheduler with the flags [`PLAIN_LLZL`](super::PLAIN_LLZL) has recorded from `start` until now.
#[track_caller]
pub fn shared_trace_since(start: Instant) -> Vec<Record> {
    // The scheduler brings the file up to date before it answers a request.
    control::status().unwrap();
    let (_, mut records) = read_trace(SHARED_TRACE);
    records.retain(|record| record.time >= start);
    records
}
