//! A sample of spans, and what we ask of one.

use itertools::Itertools;

use crate::time::Span;

/// In rising order. Every figure of an empty one is zero.
#[derive(derive_more::Deref)]
pub struct Sample(Vec<Span>);

impl FromIterator<Span> for Sample {
    fn from_iter<I: IntoIterator<Item = Span>>(spans: I) -> Self {
        let mut spans = Vec::from_iter(spans);
        spans.sort_unstable();
        Self(spans)
    }
}

impl Sample {
    /// The least value that `percent` of all do not exceed.
    pub fn percentile(&self, percent: usize) -> Span {
        let rank = (self.len() * percent).div_ceil(100);
        self.0.get(rank.saturating_sub(1)).copied().unwrap_or_default()
    }

    pub fn min(&self) -> Span {
        self.percentile(0)
    }

    pub fn median(&self) -> Span {
        self.percentile(50)
    }

    pub fn max(&self) -> Span {
        self.percentile(100)
    }

    pub fn mean(&self) -> Span {
        self.iter().copied().sum::<Span>() / self.len().max(1) as i64
    }

    /// The middle of the twentieth of the values that lie closest together.
    pub fn mode(&self) -> Span {
        let width = (self.len() / 20).max(4);
        let closest = self.0.windows(width).min_set_by_key(|run| run[width - 1] - run[0]);
        closest.get(closest.len() / 2).map_or(self.median(), |run| run[width / 2])
    }
}

pub fn distance(a: Span, b: Span) -> Span {
    (a - b).max(b - a)
}
