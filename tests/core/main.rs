//! The shipped BPF half, src/bpf, on the host. See docs/testing.md.
//!
//! host/ is a C program that puts it on a simulated machine, and each of its trials checks one
//! thing. These tests build it, run the trials, and show that each can fail.

mod editions;
mod faults;
mod host;
mod owners;
mod twin;

use host::Host;
use rayon::prelude::*;

const RACES: u64 = 1000;
const JOBS: u64 = 300;
const REPAIRS: u64 = 300;
const VISITS: u64 = 600;
const CROWDS: u64 = 1500;

#[test]
fn no_race_idles_a_cpu_or_loses_an_alarm_or_a_thread() {
    let events = "release preempt lost resume overrun withhold restore blocked untag affinity";
    let others = ["contended locks", "failed timer starts", "patrols", "turns", "calls"];
    [0, RACES / 2].into_par_iter().for_each(|first| {
        let tallies = Host::sound().starting_at(first).trial("races", RACES / 2, "").unwrap();
        events.split(' ').chain(others).for_each(|name| tallies.expect(name, RACES / 8));
    });
}

#[test]
fn inferred_jobs_are_the_scripts() {
    let tallies = Host::sound().trial("jobs", JOBS, "").unwrap();
    tallies.expect("matched jobs", 30 * JOBS);
    ["resume", "overrun", "blocked"].iter().for_each(|name| tallies.expect(name, JOBS / 20));
}

#[test]
fn the_patrol_reports_and_repairs_corruptions() {
    Host::sound().trial("repairs", REPAIRS, "").unwrap().expect("repairs", REPAIRS * 3 / 4);
}

#[test]
fn kernel_threads_and_receivers_of_calls_get_past_jobs() {
    let tallies = Host::sound().trial("visits", VISITS, "").unwrap();
    tallies.expect("kernel threads", VISITS / 4);
    tallies.expect("calls", VISITS);
}

#[test]
fn jobs_that_wake_together_lose_no_alarm() {
    Host::sound().trial("crowds", CROWDS, "").unwrap().expect("patient jobs", 4 * CROWDS);
}
