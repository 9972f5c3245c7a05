//! What a [`Machine`]'s owner can do that the simulator does not.

use super::*;
use crate::cpus::CpuSet;
use crate::time::{Instant, Span};

const START: Instant = Instant::ZERO;

fn job(id: usize, remaining: i64, deadline: i64) -> Job {
    let (remaining, deadline) = (Span(remaining), Instant(deadline));
    Job { id, release: START, deadline, remaining, cpus: CpuSet::ALL, last_cpu: None }
}

fn machine(cpus: usize, jobs: &[Job]) -> Machine {
    let mut machine = Machine::new(Policy::Llzl, CpuSet::first(cpus), Span(2));
    jobs.iter().for_each(|&job| machine.release(job, START));
    machine
}

fn settle(machine: &mut Machine, now: i64) -> Option<Instant> {
    loop {
        if let Decision::Wait { until } = machine.decide(Instant(now)) {
            return until;
        }
    }
}

#[test]
fn a_corrected_account_moves_the_alarm() {
    let mut machine = machine(1, &[job(0, 50, 1000)]);
    settle(&mut machine, 0);
    machine.release(job(1, 10, 100), START);
    assert_eq!(settle(&mut machine, 0), Some(Instant(88)));
    machine.set_remaining(1, Span(30), Instant(5));
    assert_eq!(settle(&mut machine, 5), Some(Instant(68)));
    machine.set_remaining(0, Span(48), Instant(5));
    assert_eq!(machine.job_on(0, Instant(15)).unwrap().remaining, Span(38));
}

#[test]
fn a_job_leaves_a_cpu_that_is_withheld_or_ruled_out() {
    let mut machine = machine(3, &[job(0, 50, 1000)]);
    settle(&mut machine, 0);
    assert_eq!(machine.withhold(0, Instant(10)), Some(0));
    assert_eq!(machine.decide(Instant(12)), Decision::Assign { job: 0, cpu: 1 });
    machine.set_affinity(0, CpuSet::from_mask(1), Instant(20));
    assert_eq!((settle(&mut machine, 20), machine.cpu_of(0)), (None, None));
    machine.restore(0);
    assert_eq!(machine.decide(Instant(30)), Decision::Assign { job: 0, cpu: 0 });
    assert_eq!(machine.job(0, Instant(30)).unwrap().remaining, Span(32));
}

#[test]
fn a_decision_can_be_asked_for_or_forced() {
    let mut machine = machine(1, &[job(0, 10, 20), job(1, 10, 90)]);
    assert_eq!(machine.peek(START), Decision::Assign { job: 0, cpu: 0 });
    assert!(machine.apply(Decision::Assign { job: 1, cpu: 0 }, START));
    assert_eq!(machine.peek(START), Decision::Wait { until: Some(Instant(8)) });
    assert!(!machine.apply(Decision::Assign { job: 7, cpu: 0 }, START));
    assert!(!machine.apply(Decision::Assign { job: 0, cpu: 600 }, START));
    assert!(machine.apply(Decision::Assign { job: 0, cpu: 0 }, Instant(4)));
    let waiting: Vec<_> = machine.waiting().map(|job| (job.id, job.remaining)).collect();
    assert_eq!(waiting, [(1, Span(6))]);
}

#[test]
fn jobs_with_no_wcet_left_do_not_preempt_each_other() {
    let mut machine = Machine::new(Policy::LlzlPlus, CpuSet::first(1), Span::ZERO);
    [job(0, 0, 20), job(1, 0, 20)].into_iter().for_each(|job| machine.release(job, START));
    assert_eq!(machine.decide(START), Decision::Assign { job: 0, cpu: 0 });
    machine.release(Job { cpus: CpuSet::EMPTY, ..job(2, 80, 90) }, START);
    assert_eq!(machine.decide(START), Decision::Wait { until: Some(Instant(10)) });
    assert_eq!((settle(&mut machine, 10), machine.cpu_of(0)), (Some(Instant(11)), Some(0)));
}
