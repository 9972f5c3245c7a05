//! What real threads do that a WCET, a deadline and a period do not say.

use smart_default::SmartDefault;

use crate::time::Span;

/// One task's habits. The default is a thread that wakes on its grid, works, and never waits.
#[derive(Debug, Clone, SmartDefault, PartialEq, Eq)]
pub struct Habits {
    /// Each release comes up to this long after its place on the grid, from which the deadline
    /// still counts.
    pub jitter: Span,
    /// The least work of a job, if the work varies.
    pub bcet: Option<Span>,
    /// How long each job sleeps in all, as for a device.
    pub wait: Span,
    /// Into how many equal naps `wait` is divided.
    #[default = 1]
    pub waits: u32,
    /// The index of the task whose job releases this task's when it finishes. The deadline counts
    /// from the grid of the head of the chain, which also gives the number of jobs.
    pub follows: Option<usize>,
    /// The priority-inheritance mutex that each job takes when it begins.
    pub lock: Option<String>,
    /// For how much of its work the job keeps `lock`; `None` for all of it.
    pub hold: Option<Span>,
    /// The longest that the scheduler may choose to keep a job waiting.
    pub allowance: Option<Span>,
    /// Whether the task is to be refused unless its deadlines can be guaranteed.
    pub guarantee: bool,
}

/// What chance gives one job.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Draw {
    /// From the job's place on the grid to its release. With more jitter than a period, a job may
    /// be due before the last; the thread still takes them in order.
    pub offset: Span,
    /// The CPU time that it uses.
    pub work: Span,
}

/// One thing that a job does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    Lock,
    /// Uses this much CPU time, which is above zero.
    Work(Span),
    Unlock,
    Nap(Span),
}

/// What is left of one job. Making and walking it allocates nothing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Steps {
    work: Span,
    done: Span,
    wait: Span,
    naps: u32,
    napped: u32,
    must_lock: bool,
    /// After how much work the mutex is given back.
    unlock_at: Option<Span>,
}

impl Habits {
    /// Job number `job` of the task with index `task`, whose jobs use at most `most`.
    pub(crate) fn draw(&self, seed: u64, task: usize, job: u64, most: Span) -> Draw {
        let bits = mix(mix(mix(seed) ^ task as u64) ^ job);
        let least = self.bcet.map_or(most, |bcet| bcet.max(Span(1)).min(most));
        Draw { offset: up_to(self.jitter, bits), work: least + up_to(most - least, mix(bits)) }
    }

    /// What a job with this much work does, in order. Naps divide the work into equal parts, and
    /// one that falls within the hold is taken with the mutex held.
    pub(crate) fn steps(&self, work: Span) -> Steps {
        Steps {
            work,
            wait: self.wait,
            naps: if self.wait > Span::ZERO { self.waits.max(1) } else { 0 },
            must_lock: self.lock.is_some(),
            unlock_at: self.lock.as_ref().map(|_| self.hold.unwrap_or(work).min(work)),
            ..Steps::default()
        }
    }

    /// The column of a habit that no guarantee covers, if the thread has one.
    pub(crate) fn beyond_proof(&self) -> Option<&'static str> {
        let columns = [
            ("jitter", self.jitter > Span::ZERO),
            ("wait", self.wait > Span::ZERO),
            ("follows", self.follows.is_some()),
            ("lock", self.lock.is_some()),
        ];
        columns.into_iter().find_map(|(column, is_set)| is_set.then_some(column))
    }
}

impl Iterator for Steps {
    type Item = Step;

    fn next(&mut self) -> Option<Step> {
        if std::mem::take(&mut self.must_lock) {
            return Some(Step::Lock);
        }
        let next = u64::from(self.napped) + 1;
        let naps = u64::from(self.naps);
        let nap_at = (next <= naps).then(|| part(self.work, next, naps + 1));
        let stop = [self.unlock_at, nap_at].into_iter().flatten().fold(self.work, Span::min);
        if stop > self.done {
            return Some(Step::Work(stop - std::mem::replace(&mut self.done, stop)));
        }
        if self.unlock_at.take_if(|at| *at <= self.done).is_some() {
            return Some(Step::Unlock);
        }
        nap_at.map(|_| {
            self.napped += 1;
            Step::Nap(part(self.wait, next, naps) - part(self.wait, next - 1, naps))
        })
    }
}

/// `whole * count / parts`.
fn part(whole: Span, count: u64, parts: u64) -> Span {
    Span((i128::from(whole.0) * i128::from(count) / i128::from(parts)) as i64)
}

/// From zero to `most`, both included, as evenly as `bits` are spread.
fn up_to(most: Span, bits: u64) -> Span {
    let choices = u128::from(most.0.max(0).cast_unsigned()) + 1;
    Span(((choices * u128::from(bits)) >> 64) as i64)
}

/// One step of SplitMix64. Neighbouring numbers give unrelated results.
fn mix(number: u64) -> u64 {
    let fold = |bits: u64, shift: u32| bits ^ (bits >> shift);
    let bits = number.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let bits = fold(bits, 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    fold(fold(bits, 27).wrapping_mul(0x94d0_49bb_1331_11eb), 31)
}

#[cfg(test)]
mod tests {
    use super::Step::*;
    use super::*;

    #[test]
    fn draws_fill_their_ranges_evenly_and_independently() {
        let habits = Habits { jitter: Span(3), bcet: Some(Span(7)), ..Habits::default() };
        let mut counts = [[0; 4]; 4];
        for job in 0..16_000 {
            let Draw { offset, work } = habits.draw(0, 0, job, Span(10));
            counts[offset.0 as usize][work.0 as usize - 7] += 1;
        }
        assert!(counts.as_flattened().iter().all(|n| (900..1100).contains(n)), "{counts:?}");
    }

    #[test]
    fn the_seed_the_task_and_the_number_name_one_job() {
        let habits = Habits { jitter: Span::secs(1), ..Habits::default() };
        let draw = |(seed, task, job)| habits.draw(seed, task, job, Span(1)).offset;
        let mut offsets =
            [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0, 0)].map(draw).to_vec();
        assert_eq!(offsets.pop(), Some(offsets[0]));
        offsets.sort();
        offsets.dedup();
        assert_eq!(offsets.len(), 4);
    }

    #[test]
    fn work_is_never_above_the_most_and_never_nothing() {
        for (bcet, most) in [(None, 5), (Some(Span(9)), 5), (Some(Span::ZERO), 1)] {
            let habits = Habits { bcet, ..Habits::default() };
            let plain = Draw { offset: Span::ZERO, work: Span(most) };
            assert!((0..50).all(|job| habits.draw(0, 0, job, Span(most)) == plain));
        }
    }

    #[test]
    fn naps_divide_the_work_and_the_hold_comes_first() {
        let steps = |wait, waits, hold: Option<Option<i64>>| {
            let (lock, hold) = (hold.map(|_| "m".into()), hold.flatten().map(Span));
            let habits = Habits { wait: Span(wait), waits, lock, hold, ..Habits::default() };
            Vec::from_iter(habits.steps(Span(90)))
        };
        let (work, nap) = (|time| Work(Span(time)), |time| Nap(Span(time)));
        assert_eq!(steps(0, 3, None), [work(90)]);
        assert_eq!(steps(7, 2, None), [work(30), nap(3), work(30), nap(4), work(30)]);
        assert_eq!(steps(0, 1, Some(Some(10))), [Lock, work(10), Unlock, work(80)]);
        assert_eq!(steps(5, 1, Some(Some(45))), [Lock, work(45), Unlock, nap(5), work(45)]);
        for whole in [None, Some(500)] {
            assert_eq!(steps(5, 1, Some(whole)), [Lock, work(45), nap(5), work(45), Unlock]);
        }
    }
}
