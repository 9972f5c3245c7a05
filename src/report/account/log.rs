//! A value over time, kept only for the times that will be asked about.

use itertools::Itertools;

use crate::time::Instant;

/// Stretches of time, in order and apart.
pub struct Wanted(Vec<(Instant, Instant)>);

impl FromIterator<(Instant, Instant)> for Wanted {
    fn from_iter<I: IntoIterator<Item = (Instant, Instant)>>(stretches: I) -> Self {
        let join = |a: (_, Instant), b: (_, _)| {
            if b.0 <= a.1 { Ok((a.0, a.1.max(b.1))) } else { Err((a, b)) }
        };
        Self(stretches.into_iter().sorted_unstable().coalesce(join).collect())
    }
}

impl Wanted {
    fn overlaps(&self, from: Instant, to: Instant) -> bool {
        let first = self.0.partition_point(|&(_, end)| end < from);
        self.0.get(first).is_some_and(|&(start, _)| start <= to)
    }
}

/// Each value, with the time from which it held. It is never empty.
#[derive(Clone)]
pub struct Log<T>(Vec<(Instant, T)>);

/// As a time for [`Log::set`]: from when the last value was set.
pub const ALL_ALONG: Instant = Instant(i64::MIN);

impl<T: Copy + PartialEq> Log<T> {
    pub fn new(value: T) -> Self {
        Self(vec![(ALL_ALONG, value)])
    }

    pub fn last(&self) -> T {
        self.0[self.0.len() - 1].1
    }

    /// `time` may lie in the past, but reaches back no further than the last value does.
    pub fn set(&mut self, time: Instant, value: T, wanted: &Wanted) {
        let (since, last) = self.0[self.0.len() - 1];
        if last != value {
            if time <= since || !wanted.overlaps(since, time) {
                self.0.pop();
            }
            self.0.push((time.max(since), value));
        }
    }

    /// The stretches that make up the time from `from` to `to`.
    pub fn between(
        &self,
        from: Instant,
        to: Instant,
    ) -> impl DoubleEndedIterator<Item = (Instant, Instant, T)> {
        let first = self.0.partition_point(|record| record.0 <= from).saturating_sub(1);
        let last = self.0.partition_point(|record| record.0 < to).saturating_sub(1).max(first);
        (first..=last).map(move |index| {
            let start = if index == first { from } else { self.0[index].0 };
            let end = if index == last { to } else { self.0[index + 1].0 };
            (start, end, self.0[index].1)
        })
    }
}
