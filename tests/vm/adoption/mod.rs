//! Taking over SCHED_FIFO and SCHED_RR threads, and giving them back.

mod by_rule;
mod by_tag;
mod endings;

use scx_llzl::runtime::control;
use scx_llzl::sys::sched_attr::SchedAttr;
use scx_llzl::tag::{Tag, Tid};

use crate::harness::Test;
use crate::support::{ms, sh, tag, wishing, within};

/// A policy, a priority, and whether it is reset on fork.
type Policy = (i32, u32, bool);

const ORDINARY: Policy = (libc::SCHED_OTHER, 0, false);
const ADOPTED: Policy = (7, 0, false);
/// What rtkit gives, and the same once it is adopted.
const FROM_RTKIT: Policy = (libc::SCHED_RR, 20, true);
const ADOPTED_FROM_RTKIT: Policy = (7, 0, true);
const ANY: Tag = tag(1, 100, 100);

pub fn tests() -> Vec<Test> {
    [by_tag::tests(), by_rule::tests(), endings::tests()].concat()
}

const fn fifo(priority: u32) -> Policy {
    (libc::SCHED_FIFO, priority, false)
}

fn policy_of(tid: Tid) -> Policy {
    let attributes = SchedAttr::of(tid).unwrap();
    (attributes.policy, attributes.priority, attributes.flags & 1 != 0)
}

/// Sooner than the scheduler would find a change by looking, and with no request to wake it.
#[track_caller]
fn assert_becomes(tid: Tid, policy: Policy) {
    assert!(within(ms(100), || policy_of(tid) == policy), "{:?}, not {policy:?}", policy_of(tid));
}

/// The call that rtkit makes: `sched_setscheduler`, from another process.
fn as_rtkit_does(tid: Tid) {
    sh(&format!("chrt --reset-on-fork --rr -p 20 {tid}")).success();
}

fn adopt(tid: Tid, tag: Tag) {
    control::tag_with(&[tid], tag, &wishing(|wishes| wishes.adopt = true)).unwrap();
}

fn adopted_from(tid: Tid) -> Option<String> {
    Some(control::get(tid).unwrap()?.adopted_from?.to_string())
}
