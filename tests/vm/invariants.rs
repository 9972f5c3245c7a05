//! States that cannot happen are logged and repaired. These tests make them, by writing to the tables.
#![allow(unsafe_code)]

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::yield_now;

use libbpf_rs::MapHandle;
use libbpf_rs::query::MapInfoIter;
use nix::sys::mman::{MapFlags, ProtFlags, mmap};
use scx_llzl::clock::burn;
use scx_llzl::runtime::control;
use scx_llzl::sys::bpf::intf::{job_state_JOB_ASLEEP, job_state_JOB_PARKED};
use scx_llzl::sys::bpf::skel::types::bss;
use scx_llzl::tag::{Tag, Tid};
use scx_llzl::time::Span;

use crate::harness::{Lab, Test};
use crate::support::{BROKEN_INVARIANT, DEFAULTS, Scheduler, Stage, ms, sleep, tag, within};
use crate::test;

pub fn tests() -> Vec<Test> {
    let planted = test!(a_thread_in_no_queue_is_found_and_freed).may_log(BROKEN_INVARIANT);
    vec![
        planted.long().all_kernels(),
        test!(untagging_strands_no_thread_that_yields).everywhere().shared(DEFAULTS),
    ]
}

/// A thread that yields for ever, and the count of its turns.
fn yielder() -> (Tid, Arc<AtomicU64>) {
    let (stage, turns) = (Stage::default(), Arc::new(AtomicU64::new(0)));
    let counted = turns.clone();
    let spin = move |_| loop {
        burn(Span::micros(counted.fetch_add(1, Relaxed) as i64 * 7 % 40));
        yield_now();
    };
    let tid = stage.thread::<()>("yielder", spin).tid;
    stage.go();
    (tid, turns)
}

fn runs_within(limit: Span, turns: &AtomicU64) -> bool {
    let before = turns.load(Relaxed);
    sleep(Span::micros(200));
    within(limit, || turns.load(Relaxed) > before)
}

fn tables() -> &'static mut bss {
    let is_ours =
        |size: u32| (size as usize).next_multiple_of(align_of::<bss>()) == size_of::<bss>();
    let info = MapInfoIter::default().filter(|map| is_ours(map.value_size)).last().unwrap();
    let map = MapHandle::from_map_id(info.id).unwrap();
    let size = NonZeroUsize::new(size_of::<bss>()).unwrap();
    let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    // SAFETY: the map holds a `bss`, which is made of integers, and the mapping is never removed.
    unsafe { mmap(None, size, access, MapFlags::MAP_SHARED, &map, 0).unwrap().cast().as_mut() }
}

/// The kernel's watchdog would wait for 30 s.
fn a_thread_in_no_queue_is_found_and_freed(lab: &Lab) {
    let scheduler = Scheduler::start(lab, &[]);
    let (tid, turns) = yielder();
    control::tag(&[tid], tag(1, 500, 500)).unwrap();
    for (state, logged) in
        [(job_state_JOB_PARKED, "in no queue"), (job_state_JOB_ASLEEP, "had no job")]
    {
        sleep(ms(50));
        let bss { jobs, domains, .. } = tables();
        let job = jobs.iter_mut().find(|job| job.tid == tid).unwrap();
        assert_eq!(u32::from(job.state), job_state_JOB_PARKED);
        (domains[0].dormant, job.node.queued, job.state) = (0, 0, state as u8);
        assert!(runs_within(Span::secs(3), &turns), "the thread is lost");
        assert!(within(ms(100), || scheduler.log().contains(logged)), "{}", scheduler.log());
    }
    assert_eq!(tables().broken_invariants, 2);
}

/// The patrol would free a stranded thread too, but only after a second, and would log it.
fn untagging_strands_no_thread_that_yields(_: &Lab) {
    let period = Span::micros(150);
    let brief = Tag { wcet: Span::micros(100), deadline: period, period };
    let (tid, turns) = yielder();
    for round in 0..150 {
        control::tag(&[tid], brief).unwrap();
        sleep(Span::micros(300 + round * 37 % 300));
        control::untag(&[tid]).unwrap();
        assert!(runs_within(ms(100), &turns), "it is stranded in round {round}");
    }
}
