//! What stands in for timers on PREEMPT_RT.

use scx_llzl::clock::now;
use scx_llzl::time::Span;

use crate::harness::{Kernel, Lab, Test};
use crate::support::{
    Scheduler, Stage, latency, margin, ms, pace_while, pin, sh, sleep, tag, within,
};
use crate::test;

pub fn tests() -> Vec<Test> {
    vec![test!(an_idle_cpu_polls_on_time_and_only_for_tags).kernels(&[Kernel::Rt])]
}

/// The timer interrupts of CPU 0 in the next 100 ms.
fn interrupts() -> i64 {
    let count = || sh("awk '/LOC:/ { print $2 }' /proc/interrupts").success().trim().parse::<i64>();
    let before = count().unwrap();
    sleep(ms(100));
    count().unwrap() - before
}

fn an_idle_cpu_polls_on_time_and_only_for_tags(lab: &Lab) {
    let _scheduler = Scheduler::start(lab, &["--rt-cpus", "1"]);
    pin(0, "1");
    let polls = ms(100).0 / (margin() / 4).0;
    assert!(interrupts() < polls / 10);
    let stage = Stage::default();
    let paced = stage.thread("paced", |start| pace_while(|| now() < start + ms(500)));
    let paced = paced.tagged(tag(2, 10, 10));
    assert!(interrupts() >= polls);
    stage.go();
    let longest = paced.join().windows(2).map(|pair| pair[1] - pair[0]).max().unwrap();
    assert!(longest <= ms(10) + latency(), "a period lasted {longest}");
    assert!(within(Span::secs(3), || interrupts() < polls / 10), "it polls with no tag");
}
