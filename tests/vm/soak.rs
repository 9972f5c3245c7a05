//! A few seconds of the soak that `tools/bench soak` runs for minutes.

#[path = "../../benches/lab/soak.rs"]
mod long;

use scx_llzl::time::Span;

use crate::harness::{Lab, Test};
use crate::support::DEFAULTS;
use crate::test;

pub fn tests() -> Vec<Test> {
    let soak = test!(stress_and_changing_tags_leave_nothing_behind);
    vec![soak.all_kernels().shared(DEFAULTS).file("/usr/bin/stress-ng").time_limit(Span::secs(60))]
}

fn stress_and_changing_tags_leave_nothing_behind(_: &Lab) {
    let found = long::run(Span::secs(3), 0).unwrap();
    found.check().unwrap();
    assert!(found.tags > 0 && found.missed < found.jobs, "{found:?}");
}
