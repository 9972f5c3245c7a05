//! Reading what the scheduler recorded.

use scx_llzl::runtime::control;
use scx_llzl::time::{Instant, Span};
use scx_llzl::trace::{Event, Header, Reader, Record};

use super::{SHARED_TRACE, Stage, ms, sleep, tag, within};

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

/// What the scheduler with the flags [`TRACED`](super::TRACED) has recorded from `start` until now.
#[track_caller]
pub fn shared_trace_since(start: Instant) -> Vec<Record> {
    // The file is up to date once it shows a change that is made now.
    let tid = Stage::default().thread("marker", drop).tagged(tag(1, 1000, 1000)).tid;
    control::untag(&[tid]).unwrap();
    let mut records = Vec::new();
    let caught_up = within(Span::secs(3), || {
        sleep(ms(50));
        records = read_trace(SHARED_TRACE).1;
        records.retain(|record| record.time >= start);
        records.iter().any(|record| record.event == Event::Untag { tid })
    });
    assert!(caught_up, "the trace file lags behind the scheduler");
    records
}
