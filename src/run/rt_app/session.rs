//! The course of one run: start-up, the duration, the tail, and the stop.
//!
//! The counters are read just before time zero and at the end of the duration. Between the two
//! this thread only looks, a few times a second, whether rt-app is still there.

use anyhow::{Result, ensure};

use super::counters::{Counters, awaits_timer};
use super::judge::{Judge, Window};
use super::log;
use super::plan::Plan;
use super::process::Process;
use super::results::Record;
use crate::clock;
use crate::tag::Tid;
use crate::time::{Instant, Span};

pub const START_LIMIT: Span = Span::secs(60);
const BRISK: Span = Span::millis(10);
const IDLE: Span = Span::millis(250);

pub fn attend<'a>(process: &Process, plan: &'a Plan, job_log: bool) -> Result<Vec<Record<'a>>> {
    let has_started = process.watch(clock::now() + START_LIMIT, BRISK, Process::has_started)?;
    ensure!(has_started, "rt-app did not start its threads within {START_LIMIT}; use fewer");
    let zero = clock::now() + plan.lead();
    let tids = process.threads();
    process.watch(zero, BRISK, |_| tids.iter().all(|&tid| awaits_timer(tid)))?;
    let ready = clock::now();
    let (expected, found) = (plan.members.len(), tids.len());
    if found != expected {
        // Its threads go first when it gives up, and its own reason is the one to report.
        process.watch(clock::now() + Span::secs(1), BRISK, |_| false)?;
    }
    ensure!(found == expected, "rt-app has {found} threads instead of {expected}; run it again");

    let before = read_all(&tids);
    let end = zero + plan.duration;
    let has_finished = await_end(process, plan, &tids, zero)?;
    let after = read_all(&tids);
    if !has_finished {
        process.watch(end + plan.tail(), IDLE, |_| false)?;
    }
    let stuck = process.stop()?;
    let window = Window { ready, end, duration: plan.duration, stop: plan.duration + plan.tail() };
    let mut records = Vec::new();
    for (index, member) in plan.members.iter().enumerate() {
        let counters = after[index].zip(before[index]).map(|(after, before)| after.since(before));
        let killed = stuck.contains(&tids[index]);
        let rows = log::rows(&process.log(&member.key, index))?;
        let verdict = Judge::new(member, window, job_log).judge(rows, killed);
        records.push(Record { member, verdict, counters, killed });
    }
    Ok(records)
}

fn read_all(tids: &[Tid]) -> Vec<Option<Counters>> {
    tids.iter().map(|&tid| Counters::of(tid)).collect()
}

/// Waits out the duration. Returns true sooner if every thread has made its last pass: none has
/// stirred for longer than any of them sleeps.
fn await_end(process: &Process, plan: &Plan, tids: &[Tid], zero: Instant) -> Result<bool> {
    let earliest = plan.end().unwrap_or(plan.duration).min(plan.duration);
    process.watch(zero + earliest, IDLE, |_| false)?;
    if earliest == plan.duration {
        return Ok(false);
    }
    let mut last = Vec::new();
    let is_still = |_: &Process| {
        let earlier = std::mem::replace(&mut last, read_all(tids));
        earlier == last && last.iter().flatten().all(|counters| counters.is_asleep)
    };
    let step = plan.longest(|phase| phase.length()) + IDLE;
    let is_still = process.watch(zero + plan.duration, step, is_still)?;
    // The last step may have been cut short, and then it shows nothing.
    Ok(is_still && clock::now() < zero + plan.duration)
}
