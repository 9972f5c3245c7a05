//! Which tags the loaded scheduler accepts.

use scx_llzl::runtime::control::{self, RefusalKind};
use scx_llzl::tag::{Tag, Tid};

use crate::harness::{Lab, Test};
use crate::support::{DEFAULTS, PLAIN_LLZL, Scheduler, Stage, is_tagged, refusal, tag};
use crate::test;

pub fn tests() -> Vec<Test> {
    vec![
        test!(feasible_warns_of_the_unproven_and_refuses_the_infeasible)
            .both_engines()
            .shared(DEFAULTS),
        test!(guaranteed_refuses_the_unproven),
        test!(all_refuses_nothing).shared(PLAIN_LLZL),
        test!(the_untagged_share_is_not_given_away).shared(DEFAULTS),
    ]
}

/// On two CPUs, two of these are guaranteed, three are unproven and four are infeasible.
const LARGE: Tag = tag(63, 100, 100);

fn threads<const N: usize>() -> [Tid; N] {
    [(); N].map(|()| Stage::default().thread("idle", drop).tid)
}

fn feasible_warns_of_the_unproven_and_refuses_the_infeasible(_: &Lab) {
    let [a, b, c, d] = threads();
    assert_eq!(control::tag(&[a, b], LARGE).unwrap(), None);
    assert!(control::tag(&[c], LARGE).unwrap().is_some(), "no warning of an unproven set");
    assert_eq!(refusal(control::tag(&[d], LARGE)).kind, RefusalKind::Busy);
    assert_eq!([a, b, c, d].map(is_tagged), [true, true, true, false]);
    control::untag(&[a]).unwrap();
    control::tag(&[d], LARGE).unwrap();
}

fn guaranteed_refuses_the_unproven(lab: &Lab) {
    let _scheduler = Scheduler::start(lab, &["--admit", "guaranteed"]);
    let [a, b, c] = threads();
    assert_eq!(control::tag(&[a, b], LARGE).unwrap(), None);
    assert_eq!(refusal(control::tag(&[c], LARGE)).kind, RefusalKind::Busy);
    assert_eq!([a, b, c].map(is_tagged), [true, true, false]);
}

fn all_refuses_nothing(_: &Lab) {
    let tids = threads::<5>();
    control::tag(&tids, LARGE).unwrap();
    assert_eq!(tids.map(is_tagged), [true; 5]);
}

fn the_untagged_share_is_not_given_away(_: &Lab) {
    let tids = threads::<2>();
    assert_eq!(refusal(control::tag(&tids, tag(970, 1000, 1000))).kind, RefusalKind::Busy);
    control::tag(&tids, tag(930, 1000, 1000)).unwrap();
}
