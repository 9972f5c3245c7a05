//! Which of a thread's bursts begin its jobs. We call them heads; the others follow a wait.
//!
//! The gaps between wake-ups suggest periods. For each, [`follow`] picks the heads that keep it best,
//! and [`Beat::of`] asks whether chance could have done as well. The shortest period that passes wins,
//! unless its unevenness shows it to be a part of a longer one.

use std::ops::Range;

use itertools::Itertools;

use super::history::{Burst, Cause};
use super::sample::{Sample, distance};
use crate::time::Span;

/// With fewer jobs than this, a thread is not said to have a rhythm.
pub const MIN_JOBS: usize = 20;
/// A period is sought in at most this many bursts, and in at least this many jobs.
const WINDOW: usize = 2048;
const MIN_STEPS: usize = MIN_JOBS / 2;
/// How many wake-ups in a row, each after a sleep as long as the head's, may make one job.
const MAX_STRIDE: usize = 8;
/// The percentage of gaps that must be close to the period.
const MOST: usize = 75;
/// Gaps that differ by less are equally good. It is small, so that a timer's grid outscores all else.
const EXACT: Span = Span(20);
/// A pause counts as at most this many missing jobs, so that a stream that stops and starts has a
/// rhythm, and a few wake-ups close together have none of their own.
const PAUSE_WEIGHT: i64 = 10;

/// Some heads, and how well they keep a period.
pub struct Beat {
    /// Indices of bursts. The last one only ends the job before.
    pub heads: Vec<usize>,
    /// Roughly.
    pub period: Span,
    /// [`MOST`] of the gaps are this close to the period.
    spread: Span,
    /// What usually wakes the thread for a job.
    pub cause: Cause,
    /// Against the heads being random wake-ups, as a natural logarithm of the odds.
    evidence: f64,
}

/// The beat that lasts longest. Start-up may hide it, so each quarter of the time has its turn.
pub fn find(bursts: &[Burst]) -> Option<Beat> {
    let (first, last) = (bursts.first()?.release, bursts.last()?.release);
    let until =
        |quarters| bursts.partition_point(|it| it.release <= first + (last - first) * quarters / 4);
    let quarters = (0..4).rev().map(|quarter| until(quarter)..until(quarter + 1));
    let length = |beat: &Beat| beat.period * beat.heads.len() as i64;
    let mut best: Option<Beat> = None;
    for Range { start, end } in std::iter::once(0..bursts.len()).chain(quarters) {
        let window = &bursts[start.max(end.saturating_sub(WINDOW))..end];
        let beat = search(window).and_then(|fit| settle(bursts, &fit));
        // A tie goes to the earlier window, which saw more.
        let to_beat = best.as_ref().map_or(Span::ZERO, |best| length(best) * 5 / 4);
        best = beat.filter(|beat| length(beat) > to_beat).or(best);
        if best.as_ref().is_some_and(|best| length(best) * 5 / 4 > last - first) {
            break;
        }
    }
    best
}

pub fn is_pause(gap: Span, period: Span) -> bool {
    gap > period + period / 2
}

/// Whether the thread never rested for more than a period between two heads. If they are far apart, it was behind,
/// and had no cause to sleep.
fn is_restless(bursts: &[Burst], pair: &[usize], period: Span) -> bool {
    bursts[pair[0] + 1..=pair[1]].iter().all(|burst| burst.sleep <= period + period / 32)
}

pub fn gaps<'a>(
    bursts: &'a [Burst],
    heads: &'a [usize],
) -> impl Iterator<Item = Span> + Clone + 'a {
    heads.windows(2).map(|pair| bursts[pair[1]].release - bursts[pair[0]].release)
}

fn search(bursts: &[Burst]) -> Option<Beat> {
    let fit = |period| Beat::of(bursts, follow(bursts, period, EXACT), period);
    let mut best: Option<Beat> = None;
    for period in candidates(bursts) {
        best = match best {
            None => fit(period),
            Some(best) if period < best.period * 5 / 4 => {
                fit(period).filter(|rival| rival.evidence > best.evidence).or(Some(best))
            }
            Some(best) if best.is_uneven(best.spread) && best.may_be_a_part(bursts) => {
                fit(period).filter(|whole| whole.spread < best.spread / 3).or(Some(best))
            }
            Some(_) => break,
        };
    }
    let best = best?;
    best.may_be_a_part(bursts).then(|| fit(best.pattern(bursts)?)).flatten().or(Some(best))
}

/// In rising order: the usual times from a wake-up to a later one, if shorter sleeps are passed over.
fn candidates(bursts: &[Burst]) -> Vec<Span> {
    let longest = bursts.iter().map(|burst| burst.sleep).max().unwrap_or_default();
    let halve = |&sleep: &Span| (sleep > Span::ZERO).then(|| sleep / 2);
    let (mut modes, mut medians, mut count) = (Vec::new(), Vec::new(), MIN_STEPS);
    for least in std::iter::successors(Some(longest), halve) {
        let woken = bursts.iter().filter(|burst| burst.sleep >= least);
        let times: Vec<_> = woken.map(|burst| burst.release).collect();
        if times.len() <= count {
            continue;
        }
        count = times.len() + times.len() / 10;
        for stride in 1..=MAX_STRIDE.min(times.len() / MIN_STEPS) {
            let spans: Sample = times.windows(stride + 1).map(|run| run[stride] - run[0]).collect();
            modes.push(spans.mode());
            medians.push(spans.median());
        }
    }
    // A mode is exact where a timer is, so a median has nothing to add close to one.
    medians.retain(|&median| modes.iter().all(|&mode| distance(mode, median) > mode / 50));
    modes.into_iter().chain(medians).sorted().dedup().collect()
}

/// The heads with the best score, by dynamic programming. Each earns points for coming one period
/// after the last, to within `fuzz` at best, and for following a long sleep.
fn follow(bursts: &[Burst], period: Span, fuzz: Span) -> Vec<usize> {
    /// How many bursts on each side of one period ago are tried as the head before.
    const REACH: usize = 32;
    let short = period - fuzz.min(period / 4);
    // For each burst: the best score of heads that end with it, and the head before.
    let mut paths: Vec<(f64, Option<usize>)> = Vec::with_capacity(bursts.len());
    let (mut before_pause, mut far, mut due, mut near) = ((0.0, None), 0, 0, 0);
    for burst in bursts {
        let gap = |index: usize| burst.release - bursts[index].release;
        while is_pause(gap(far), period) {
            if paths[far].0 > before_pause.0 {
                before_pause = (paths[far].0, Some(far));
            }
            far += 1;
        }
        due += (due..).take_while(|&index| gap(index) > period).count();
        near += (near..).take_while(|&index| gap(index) > period / 2).count();
        let merit = merit(burst, period);
        let step = |last: usize| {
            let timing = period.ratio(fuzz + distance(gap(last), period)).ln();
            // Short steps must not win by being many.
            (paths[last].0 + (timing + merit) * gap(last).ratio(short).min(1.0), Some(last))
        };
        let steps = (far.max(due.saturating_sub(REACH))..near.min(due + REACH)).map(step);
        let fresh = (before_pause.0 + merit, before_pause.1);
        paths.push(steps.fold(fresh, |best, path| if path.0 > best.0 { path } else { best }));
    }
    let last = (0..paths.len()).max_by(|&a, &b| paths[a].0.total_cmp(&paths[b].0));
    let mut heads: Vec<_> = std::iter::successors(last, |&head| paths[head].1).collect();
    heads.reverse();
    heads
}

/// How much a burst looks like a head by itself. A reply from another thread usually is none.
fn merit(burst: &Burst, period: Span) -> f64 {
    let rest = (100.0 * burst.sleep.ratio(period)).clamp(1.0, 100.0).ln();
    rest + if matches!(burst.cause, Cause::Thread(_)) { 0.5 } else { 1.5 }
}

impl Beat {
    /// `None` unless the heads keep a period near `guess` better than chance would.
    fn of(bursts: &[Burst], heads: Vec<usize>, guess: Span) -> Option<Self> {
        /// Odds of a million to one, since a thread is tried with dozens of periods.
        const ENOUGH: f64 = 14.0;
        let steps: Sample = gaps(bursts, &heads).filter(|&gap| !is_pause(gap, guess)).collect();
        let cause = usual_cause(bursts, &heads);
        let alike = heads.iter().filter(|&&head| is_alike(bursts[head].cause, cause)).count();
        if steps.len() < MIN_STEPS || alike < heads.len() * MOST / 100 {
            return None;
        }
        let pauses =
            heads.windows(2).zip(gaps(bursts, &heads)).filter(|&(_, gap)| is_pause(gap, guess));
        let is_mostly_on_time = pauses.clone().count() < steps.len();
        let unexcused =
            pauses.filter(|(pair, _)| !(is_mostly_on_time && is_restless(bursts, pair, guess)));
        let missing: i64 =
            unexcused.map(|(_, gap)| ((gap - guess / 2).0 / guess.0).min(PAUSE_WEIGHT)).sum();
        let spread_around = |period: Span| {
            let errors = steps.iter().map(|&gap| distance(gap, period));
            let errors = errors.chain(std::iter::repeat_n(period, missing as usize));
            (errors.collect::<Sample>().percentile(MOST), period)
        };
        let (spread, period) = spread_around(steps.median()).min(spread_around(steps.mean()));

        // How likely it is that one of the bursts that look like heads falls so close by chance.
        let rest = heads.iter().map(|&head| bursts[head].sleep).collect::<Sample>().percentile(25);
        let among = &bursts[heads[0]..heads[heads.len() - 1]];
        let rivals = among.iter().filter(|burst| burst.sleep >= rest / 2).count();
        let choice = (rivals as f64 / heads.len() as f64).max(1.0);
        let chance = (2.0 * spread.ratio(period) * choice * (1.0 + choice.ln())).max(1e-3);
        let most = MOST as f64 / 100.0;
        let surprise = |seen: f64, expected: f64| seen * (seen / expected).ln();
        let evidence =
            steps.len() as f64 * (surprise(most, chance) + surprise(1.0 - most, 1.0 - chance));
        (chance < 0.55 && evidence > ENOUGH).then_some(Self {
            heads,
            period,
            spread,
            cause,
            evidence,
        })
    }

    /// Whether an error is too large for the latency of a wake-up.
    fn is_uneven(&self, error: Span) -> bool {
        error > self.period / 32
    }

    /// Whether some heads may only end waits. Those that all come from one device or thread do not:
    /// it is their source that is uneven, as a sound card is whose interrupts keep to USB's frames.
    fn may_be_a_part(&self, bursts: &[Burst]) -> bool {
        let others = self.heads.iter().filter(|&&head| bursts[head].cause != self.cause).count();
        self.cause == Cause::Timer || others > self.heads.len() / 16
    }

    /// The time after which the same uneven gaps come again, if they do.
    fn pattern(&self, bursts: &[Burst]) -> Option<Span> {
        let gaps: Vec<Span> = gaps(bursts, &self.heads).collect();
        let error = |index: usize| distance(gaps[index], self.period);
        let repeats_after = |lag: usize, percent: usize| {
            let uneven = (0..gaps.len() - lag).filter(|&index| self.is_uneven(error(index)));
            let repeats =
                |&index: &usize| distance(gaps[index + lag], gaps[index]) < error(index) / 2;
            let count = uneven.clone().count();
            count >= gaps.len() / lag * 3 / 4
                && uneven.filter(repeats).count() >= count * percent / 100
        };
        let mut lags = (2..=gaps.len() / MIN_STEPS).take(4 * PAUSE_WEIGHT as usize);
        let sure = lags.find(|&lag| repeats_after(lag, 85))?;
        // With noise, a multiple of the true lag may be the first to pass.
        let lag = (2..=sure).find(|&lag| sure % lag == 0 && repeats_after(lag, 65))?;
        Some(gaps.windows(lag).map(|run| run.iter().copied().sum()).collect::<Sample>().mode())
    }
}

/// Threads may take turns to wake another.
fn is_alike(a: Cause, b: Cause) -> bool {
    std::mem::discriminant(&a) == std::mem::discriminant(&b)
}

fn usual_cause(bursts: &[Burst], heads: &[usize]) -> Cause {
    let causes = heads.iter().map(|&head| bursts[head].cause).sorted().dedup_with_count();
    causes.max().map_or(Cause::Start, |(_, cause)| cause)
}

/// Follows a window's period through all the bursts, and leaves out start-up and shut-down: it keeps
/// the stretch in which jobs like the window's most outnumber the others.
fn settle(bursts: &[Burst], fit: &Beat) -> Option<Beat> {
    let heads = follow(bursts, fit.period, (fit.spread * 2).max(EXACT));
    let mut sizes: Vec<usize> = fit.heads.windows(2).map(|pair| pair[1] - pair[0]).collect();
    sizes.sort_unstable();
    let most_bursts = sizes[sizes.len() * MOST / 100] * 2;
    let tolerance = (fit.spread * 3).max(fit.period / 100);
    let (mut best, mut start, mut score) = ((0, 0..0), 0, 0);
    for (job, gap) in gaps(bursts, &heads).enumerate() {
        let head = heads[job];
        let is_regular =
            distance(gap, fit.period) <= tolerance && heads[job + 1] - head <= most_bursts;
        // A job with another cause, such as a timer too slow to be known, neither begins a stretch nor breaks one.
        let is_usual = heads[job..=job + 1].iter().all(|&it| is_alike(bursts[it].cause, fit.cause));
        score += match (is_regular, is_usual) {
            (true, true) => 2,
            (true, false) => 0,
            _ if is_pause(gap, fit.period) && is_restless(bursts, &heads[job..], fit.period) => 0,
            (false, _) => -3,
        };
        if score <= 0 {
            (start, score) = (job + 1, 0);
        } else if score > best.0 {
            best = (score, start..job + 2);
        }
    }
    Beat::of(bursts, heads[best.1].to_vec(), fit.period).filter(|it| it.heads.len() > MIN_JOBS)
}
