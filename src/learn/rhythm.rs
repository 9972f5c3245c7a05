//! From heads to jobs, and what the jobs of each thread have in common.

use std::ops::Range;

use itertools::Itertools;
use serde::Serialize;

use super::beat::{self, Beat, MIN_JOBS, gaps, is_pause};
use super::history::{Burst, Cause, History};
use super::sample::{Sample, distance};
use crate::time::{Instant, Span};

#[derive(Debug, Clone, Serialize)]
pub struct Rhythm {
    pub jobs: usize,
    #[serde(flatten)]
    pub pace: Pace,
    #[serde(rename = "work_ns")]
    pub work: Figures,
    /// The most waits in one job.
    pub waits: usize,
    /// The time that a job spends in its waits.
    #[serde(rename = "wait_ns")]
    pub wait: Figures,
    /// From a job's release to its end, under the scheduler that was running.
    #[serde(rename = "response_ns")]
    pub response: Figures,
    /// Jobs that ran on through the next release with no sleep. Each may be several.
    pub run_on_jobs: usize,
    /// Jobs that are not counted, because events were lost.
    pub lost_jobs: usize,
    /// CPU time before the first job and after the last.
    #[serde(rename = "left_out_ns")]
    pub left_out: Span,
    #[serde(skip)]
    pub cause: Cause,
    /// The index of the thread whose jobs release this one's as they finish.
    #[serde(skip)]
    pub follows: Option<usize>,
    /// From the first release to the last.
    #[serde(skip)]
    pub during: Range<Instant>,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Pace {
    #[serde(rename = "period_ns")]
    pub period: Span,
    /// The most by which the time between two releases differs from the period.
    #[serde(rename = "jitter_ns")]
    pub jitter: Span,
    /// Whether each delay puts off all later jobs, as in a loop that sleeps for a fixed time.
    pub drifts: bool,
    /// The period for a tag: no two releases were closer, or for a thread that drifts could become so.
    #[serde(skip)]
    pub tag_period: Span,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Figures {
    pub min: Span,
    pub p50: Span,
    pub p90: Span,
    pub p99: Span,
    pub max: Span,
}

/// A thread's beat, and how it is known.
struct Pulse {
    heads: Vec<usize>,
    pace: Pace,
    cause: Cause,
    follows: Option<usize>,
}

/// The rhythm of each thread that has one. `holes` are the times of lost events.
pub fn find(threads: &[History], holes: &[Range<Instant>]) -> Vec<Option<Rhythm>> {
    let mut pulses: Vec<_> = threads.iter().map(|thread| Pulse::own(&thread.bursts)).collect();
    // A thread that another wakes has that one's period, however unevenly the wake-ups come.
    let is_watched = |cause| threads.iter().any(|thread| cause == Cause::Thread(thread.tid));
    let is_source = |&index: &usize| pulses[index].as_ref().is_some_and(|it| !is_watched(it.cause));
    let (mut leaders, mut others): (Vec<_>, Vec<_>) = (0..threads.len()).partition(is_source);
    others.retain(|&index| threads[index].bursts.len() > MIN_JOBS);
    let wakers: Vec<_> = threads.iter().map(|thread| chief_causes(&thread.bursts)).collect();
    while let Some(leader) = leaders.pop() {
        let by_leader = Cause::Thread(threads[leader].tid);
        let woken = others.extract_if(.., |&mut index| wakers[index].contains(&by_leader));
        for index in woken {
            let lead = pulses[leader].as_ref().and_then(|it| it.lead(leader, index, threads));
            let keeps_own = |lead: &Pulse| {
                pulses[index].as_ref().is_some_and(|own| own.pace.period < lead.pace.period * 3 / 4)
            };
            if let Some(lead) = lead.filter(|lead| !keeps_own(lead)) {
                pulses[index] = Some(lead);
            }
            leaders.push(index);
        }
    }
    let rhythm = |(thread, pulse): (&History, Option<Pulse>)| pulse?.rhythm(&thread.bursts, holes);
    threads.iter().zip(pulses).map(rhythm).collect()
}

/// The causes that each end a quarter or more of the time that the thread sleeps between wake-ups.
fn chief_causes(bursts: &[Burst]) -> Vec<Cause> {
    // One long sleep, as before the first job, must not outweigh the rest.
    let long = bursts.iter().map(|burst| burst.sleep).collect::<Sample>().percentile(95);
    let sleeps = bursts.iter().map(|it| (it.cause, it.sleep.min(long))).into_grouping_map().sum();
    let all: Span = sleeps.values().copied().sum();
    sleeps.into_iter().filter(|&(_, sleep)| sleep >= all / 4).map(|(cause, _)| cause).collect()
}

impl Pulse {
    fn own(bursts: &[Burst]) -> Option<Self> {
        let beat = beat::find(bursts)?;
        let pace = Pace::of(bursts, &beat);
        Some(Self { heads: beat.heads, pace, cause: beat.cause, follows: None })
    }

    /// The pulse of `follower`, if nearly every job of `leader`, whose pulse this is, wakes it.
    fn lead(&self, leader: usize, follower: usize, threads: &[History]) -> Option<Self> {
        let (ahead, bursts) = (&threads[leader].bursts, &threads[follower].bursts);
        let job_at = |time| {
            let begun = self.heads.partition_point(|&head| ahead[head].release <= time);
            (1..self.heads.len()).contains(&begun).then(|| begun - 1)
        };
        let cause = Cause::Thread(threads[leader].tid);
        let woken = (0..bursts.len()).filter(|&it| bursts[it].cause == cause);
        let mut pairs: Vec<(usize, usize)> =
            woken.filter_map(|head| Some((job_at(bursts[head].release)?, head))).collect();
        pairs.dedup_by_key(|&mut (job, _)| job);
        let is_most = |count: usize, of: usize| count >= of * 9 / 10;
        if pairs.len() <= MIN_JOBS || !is_most(pairs.len(), pairs.last()?.0 - pairs[0].0) {
            return None;
        }
        let after = |head: usize, theirs: usize| bursts[head].release - ahead[theirs].release;
        let delays: Sample =
            pairs.iter().map(|&(job, head)| after(head, self.heads[job])).collect();
        let in_last_burst =
            pairs.iter().filter(|&&(job, head)| after(head, self.heads[job + 1] - 1) >= Span::ZERO);
        Some(Self {
            follows: is_most(in_last_burst.count(), pairs.len()).then_some(leader),
            heads: pairs.into_iter().map(|(_, head)| head).collect(),
            pace: Pace { jitter: self.pace.jitter + delays.max() - delays.min(), ..self.pace },
            cause,
        })
    }

    fn rhythm(mut self, bursts: &[Burst], holes: &[Range<Instant>]) -> Option<Rhythm> {
        self.pace.respect(gaps(bursts, &self.heads).min()?);
        self.fill_pauses(bursts);
        let (first, last) = (*self.heads.first()?, *self.heads.last()?);
        let time = |pair: &[usize]| bursts[pair[0]].release..bursts[pair[1]].release;
        let is_whole = |pair: &&[usize]| {
            let (start, end) = (time(pair).start, time(pair).end.max(bursts[pair[1] - 1].end));
            holes.iter().all(|hole| hole.end < start || hole.start > end)
        };
        let whole = self.heads.windows(2).filter(is_whole);
        let jobs: Vec<&[Burst]> = whole.clone().map(|pair| &bursts[pair[0]..pair[1]]).collect();
        let period = self.pace.period;
        let runs_on = |pair: &&[usize]| {
            let Range { start, end } = time(pair);
            is_pause(end - start, period) && bursts[pair[1] - 1].end > start + period
        };
        let figures =
            |of: fn(&[Burst]) -> Span| Figures::of(jobs.iter().copied().map(of).collect());
        (jobs.len() >= MIN_JOBS).then(|| Rhythm {
            jobs: jobs.len(),
            pace: self.pace,
            work: figures(work),
            waits: jobs.iter().map(|job| waits(job).count()).max().unwrap_or_default(),
            wait: figures(|job| waits(job).sum()),
            response: figures(|job| job[job.len() - 1].end - job[0].release),
            run_on_jobs: whole.filter(runs_on).count(),
            lost_jobs: self.heads.len() - 1 - jobs.len(),
            left_out: work(&bursts[..first]) + work(&bursts[last..]),
            cause: self.cause,
            follows: self.follows,
            during: time(&[first, last]),
        })
    }

    /// Where the beat pauses, an overdue timer begins another job, and so does any wake-up that comes
    /// a period or more after a head.
    fn fill_pauses(&mut self, bursts: &[Burst]) {
        let mut late = Vec::new();
        for (pair, gap) in self.heads.windows(2).zip(gaps(bursts, &self.heads)) {
            let mut head = pair[0];
            for index in (pair[0] + 1..pair[1]).filter(|_| is_pause(gap, self.pace.period)) {
                let Burst { release, cause, sleep, .. } = bursts[index];
                let is_overdue = cause == Cause::Timer && sleep == Span::ZERO;
                if is_overdue || release - bursts[head].release >= self.pace.period {
                    head = index;
                    late.push(head);
                }
            }
        }
        self.heads.append(&mut late);
        self.heads.sort_unstable();
    }
}

pub fn work(bursts: &[Burst]) -> Span {
    bursts.iter().map(|burst| burst.work).sum()
}

fn waits(job: &[Burst]) -> impl Iterator<Item = Span> {
    let slept = job[1..].iter().filter(|burst| burst.cause != Cause::Yield);
    slept.map(|burst| burst.sleep).filter(|&sleep| sleep > Span::ZERO)
}

impl Figures {
    fn of(sample: Sample) -> Self {
        let [min, p50, p90, p99, max] = [0, 50, 90, 99, 100].map(|it| sample.percentile(it));
        Self { min, p50, p90, p99, max }
    }
}

impl Pace {
    fn of(bursts: &[Burst], beat: &Beat) -> Self {
        let gaps: Vec<Span> = gaps(bursts, &beat.heads).collect();
        let steps = || gaps.iter().copied().filter(|&gap| !is_pause(gap, beat.period));
        let errors = |period| steps().map(|gap| distance(gap, period)).collect::<Sample>();
        // A pause or a rare jump may move the grid, so each stretch between them has its own.
        let usual = errors(beat.period).percentile(90) * 2;
        let breaks = |&gap: &Span| is_pause(gap, beat.period) || distance(gap, beat.period) > usual;
        let stretches: Vec<&[Span]> = gaps.split(breaks).collect();
        let period = slope(&stretches);
        let jitter = errors(period).max();
        let drifts = drifts(&stretches, period);
        let tag_period = if drifts {
            // Once it is tagged, such a loop no longer waits for its timer's slack or for a CPU.
            let held_up = |(pair, &gap): (&[usize], &Span)| {
                let slept: Span = bursts[pair[0] + 1..=pair[1]].iter().map(|it| it.sleep).sum();
                (gap - slept - work(&bursts[pair[0]..pair[1]])).max(Span::ZERO)
            };
            let held_up: Sample = beat.heads.windows(2).zip(&gaps).map(held_up).collect();
            let shortest =
                stretches.iter().flat_map(|it| it.iter().copied()).min().unwrap_or(period);
            let least = (shortest - held_up.percentile(25)).max(period / 2);
            roundest(least - least / 200, least)
        } else {
            let doubt = (jitter / gaps.len() as i64).clamp(period / 10_000, period / 200);
            roundest(period - doubt, period + doubt)
        };
        Self { period, jitter, drifts, tag_period }
    }

    /// A tag's period is the least time between releases. The scheduler knows a timer's grid only by its exact period.
    fn respect(&mut self, shortest: Span) {
        if self.jitter == Span::ZERO && !self.drifts {
            self.tag_period = shortest;
        } else if shortest < self.tag_period {
            let shortest = shortest.max(self.period / 2);
            self.tag_period = roundest(shortest - shortest / 200, shortest);
        }
    }
}

/// The least-squares slope of release against job number. In terms of a stretch's `n - 1` gaps, it is
/// their mean with the weights `i (n - i)`.
fn slope(stretches: &[&[Span]]) -> Span {
    let (mut sum, mut weights) = (0.0, 0.0);
    for gaps in stretches {
        for (index, gap) in gaps.iter().enumerate() {
            let weight = (index + 1) as f64 * (gaps.len() - index) as f64;
            (sum, weights) = (sum + weight * gap.0 as f64, weights + weight);
        }
    }
    Span((sum / weights).round() as i64)
}

/// On a grid, releases that are eight jobs apart are as true as neighbours. Off it, the variance of
/// their distance is eight times as great.
fn drifts(stretches: &[&[Span]], period: Span) -> bool {
    let variance = |lag: usize| {
        let runs = stretches.iter().flat_map(|gaps| gaps.windows(lag));
        let squares =
            runs.map(|run| (run.iter().map(|&gap| (gap - period).0).sum::<i64>() as f64).powi(2));
        squares.clone().sum::<f64>() / squares.count().max(1) as f64
    };
    // A timer that is set in whole nanoseconds may be off by one each time.
    variance(8) > 3.0 * variance(1) + 64.0
}

/// The span from `least` to `most` that has the fewest digits.
pub fn roundest(least: Span, most: Span) -> Span {
    let units = std::iter::successors(Some(10_i64.pow(18)), |unit| (*unit > 1).then(|| unit / 10));
    let rounded = units.map(|unit| Span(most.0 - most.0 % unit));
    rounded.into_iter().find(|&span| span >= least).unwrap_or(most)
}
