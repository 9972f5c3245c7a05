//! Sets of CPUs, written as the kernel writes them: `0-3,8`.

use std::fmt;
use std::ops::{BitAnd, BitOr, Sub};
use std::str::FromStr;

use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::bad_input;
use crate::error::BadInput;

/// CPU numbers are below this.
pub const MAX_CPUS: usize = 512;
const WORDS: usize = MAX_CPUS / 64;

#[derive(derive_more::Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[debug("{{{}}}", self)]
#[serde(into = "String", try_from = "String")]
pub struct CpuSet([u64; WORDS]);

impl CpuSet {
    pub const EMPTY: Self = Self([0; WORDS]);
    pub const ALL: Self = Self([u64::MAX; WORDS]);

    /// CPUs 0 to `count - 1`.
    pub fn first(count: usize) -> Self {
        (0..count.min(MAX_CPUS)).collect()
    }

    /// The CPUs below 64 whose bits are set in `mask`.
    pub fn from_mask(mask: u64) -> Self {
        let mut set = Self::EMPTY;
        set.0[0] = mask;
        set
    }

    /// Adds `cpu`, which must be below [`MAX_CPUS`].
    #[inline]
    pub fn insert(&mut self, cpu: usize) {
        self.0[cpu / 64] |= 1 << (cpu % 64);
    }

    /// Removes `cpu`, which must be below [`MAX_CPUS`].
    #[inline]
    pub fn remove(&mut self, cpu: usize) {
        self.0[cpu / 64] &= !(1 << (cpu % 64));
    }

    #[inline]
    pub fn contains(&self, cpu: usize) -> bool {
        cpu < MAX_CPUS && self.0[cpu / 64] >> (cpu % 64) & 1 == 1
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.iter().fold(0, |any, word| any | word) == 0
    }

    #[inline]
    pub fn is_subset(&self, other: &Self) -> bool {
        (*self - *other).is_empty()
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    #[inline]
    pub fn lowest(&self) -> Option<usize> {
        let index = self.0.iter().position(|&word| word != 0)?;
        Some(index * 64 + self.0[index].trailing_zeros() as usize)
    }

    /// The CPUs in rising order.
    pub fn iter(&self) -> impl Iterator<Item = usize> + use<> {
        let mut left = *self;
        std::iter::from_fn(move || left.lowest().inspect(|&cpu| left.remove(cpu)))
    }

    #[inline]
    fn combine(self, other: Self, words: impl Fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|index| words(self.0[index], other.0[index])))
    }
}

impl BitAnd for CpuSet {
    type Output = Self;
    #[inline]
    fn bitand(self, other: Self) -> Self {
        self.combine(other, |a, b| a & b)
    }
}

impl BitOr for CpuSet {
    type Output = Self;
    #[inline]
    fn bitor(self, other: Self) -> Self {
        self.combine(other, |a, b| a | b)
    }
}

impl Sub for CpuSet {
    type Output = Self;
    #[inline]
    fn sub(self, other: Self) -> Self {
        self.combine(other, |a, b| a & !b)
    }
}

impl FromIterator<usize> for CpuSet {
    fn from_iter<I: IntoIterator<Item = usize>>(cpus: I) -> Self {
        let mut set = Self::EMPTY;
        cpus.into_iter().for_each(|cpu| set.insert(cpu));
        set
    }
}

impl FromStr for CpuSet {
    type Err = BadInput;

    fn from_str(text: &str) -> Result<Self, BadInput> {
        let number = |digits: &str| match digits.trim().parse::<usize>() {
            Ok(cpu) if cpu < MAX_CPUS => Ok(cpu),
            Ok(cpu) => {
                Err(BadInput(format!("CPU {cpu} is beyond the last supported, {}", MAX_CPUS - 1)))
            }
            Err(_) => Err(BadInput(format!("'{text}' is not a CPU list; write one like 0-3,8"))),
        };
        let mut set = Self::EMPTY;
        for range in text.split(',').filter(|range| !range.trim().is_empty()) {
            let (low, high) = range.split_once('-').unwrap_or((range, range));
            let (low, high) = (number(low)?, number(high)?);
            if low > high {
                bad_input!("the CPU range '{range}' runs backwards; write {high}-{low}");
            }
            set = set | (low..=high).collect();
        }
        Ok(set)
    }
}

impl fmt::Display for CpuSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cpus: Vec<usize> = self.iter().collect();
        let range = |run: &[usize]| match run {
            [low, .., high] => format!("{low}-{high}"),
            _ => run[0].to_string(),
        };
        f.pad(&cpus.chunk_by(|a, b| a + 1 == *b).map(range).join(","))
    }
}

impl From<CpuSet> for String {
    fn from(set: CpuSet) -> Self {
        set.to_string()
    }
}

impl TryFrom<String> for CpuSet {
    type Error = BadInput;

    fn try_from(text: String) -> Result<Self, BadInput> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_round_trip_across_words() {
        let set: CpuSet = "511, 0-2,63-65".parse().unwrap();
        assert_eq!((set.len(), set.to_string().as_str()), (7, "0-2,63-65,511"));
        for bad in ["512", "3-1", "one"] {
            assert!(bad.parse::<CpuSet>().is_err(), "{bad}");
        }
    }
}
