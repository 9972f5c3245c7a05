//! Instants and spans, in whole nanoseconds.

use std::fmt;
use std::ops;
use std::str::FromStr;

use derive_more::{Add, AddAssign, Div, Mul, Neg, Sub, SubAssign, Sum};
use serde::{Deserialize, Serialize};

use crate::bad_input;
use crate::error::BadInput;

/// A length of time. It is signed, because laxity and lateness are.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
// Arithmetic is that of the nanoseconds.
#[derive(Add, AddAssign, Sub, SubAssign, Mul, Div, Neg, Sum)]
pub struct Span(pub i64);

/// A point in time: CLOCK_MONOTONIC on a kernel, and time since the start in a workload.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Instant(pub i64);

impl Span {
    pub const ZERO: Self = Self(0);
    /// The longest span that text may give: about three years, so that sums cannot overflow.
    pub const LONGEST: Self = Self::secs(100_000_000);

    pub const fn micros(count: i64) -> Self {
        Self(count * 1_000)
    }

    pub const fn millis(count: i64) -> Self {
        Self(count * 1_000_000)
    }

    pub const fn secs(count: i64) -> Self {
        Self(count * 1_000_000_000)
    }

    /// `self / whole`.
    pub fn ratio(self, whole: Self) -> f64 {
        self.0 as f64 / whole.0 as f64
    }

    /// The same span for the standard library; a negative one becomes zero.
    pub fn to_std(self) -> std::time::Duration {
        std::time::Duration::from_nanos(self.0.max(0).unsigned_abs())
    }

    /// The span that a unit's name stands for, in any letter case.
    pub(crate) fn unit(name: &str) -> Option<Self> {
        match name.to_lowercase().as_str() {
            "ns" | "nsec" | "nanosecond" | "nanoseconds" => Some(Self(1)),
            "us" | "µs" | "μs" | "usec" | "microsecond" | "microseconds" => Some(Self::micros(1)),
            "ms" | "msec" | "millisecond" | "milliseconds" => Some(Self::millis(1)),
            "s" | "sec" | "secs" | "second" | "seconds" => Some(Self::secs(1)),
            "min" | "minute" | "minutes" => Some(Self::secs(60)),
            "h" | "hour" | "hours" => Some(Self::secs(3600)),
            _ => None,
        }
    }

    /// Reads `250us`, `1.5ms` or `2 s`. A bare number counts in `bare_unit`, if there is one.
    pub(crate) fn parse(text: &str, bare_unit: Option<Self>) -> Result<Self, BadInput> {
        let text = text.trim();
        let number = text.trim_end_matches(char::is_alphabetic);
        let suffix = &text[number.len()..];
        let count = match number.trim_end().parse::<f64>() {
            Ok(count) if count >= 0.0 => count,
            Ok(_) => bad_input!("'{text}' is negative; a time must be zero or more"),
            Err(_) => bad_input!("'{text}' is not a time; write one like 250us, 1.5ms or 2s"),
        };
        let unit = match (suffix, bare_unit, Self::unit(suffix)) {
            (_, _, Some(unit)) | ("", Some(unit), _) => unit,
            ("", None, _) => {
                bad_input!("'{text}' has no unit; write {text}us, {text}ms or {text}s")
            }
            _ => bad_input!("'{text}' has the unknown unit '{suffix}'; use ns, us, ms or s"),
        };
        let nanos = (count * unit.0 as f64).round();
        if nanos > Self::LONGEST.0 as f64 {
            bad_input!("'{text}' is beyond the longest time, {}", Self::LONGEST);
        }
        Ok(Self(nanos as i64))
    }
}

impl FromStr for Span {
    type Err = BadInput;

    fn from_str(text: &str) -> Result<Self, BadInput> {
        Self::parse(text, None)
    }
}

/// Rounds to three decimals of the largest unit that fits: `1.5ms`.
impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (unit, name) = match self.0.unsigned_abs() {
            0..1_000 => (1.0, "ns"),
            1_000..1_000_000 => (1e3, "us"),
            1_000_000..1_000_000_000 => (1e6, "ms"),
            _ => (1e9, "s"),
        };
        let number = format!("{:.3}", self.0 as f64 / unit);
        f.pad(&format!("{}{name}", number.trim_end_matches('0').trim_end_matches('.')))
    }
}

impl Instant {
    pub const ZERO: Self = Self(0);
    /// Later than any real instant.
    pub const NEVER: Self = Self(i64::MAX);
}

impl ops::Add<Span> for Instant {
    type Output = Self;
    #[inline]
    fn add(self, span: Span) -> Self {
        Self(self.0 + span.0)
    }
}

impl ops::Sub<Span> for Instant {
    type Output = Self;
    #[inline]
    fn sub(self, span: Span) -> Self {
        Self(self.0 - span.0)
    }
}

impl ops::AddAssign<Span> for Instant {
    #[inline]
    fn add_assign(&mut self, span: Span) {
        self.0 += span.0;
    }
}

impl ops::SubAssign<Span> for Instant {
    #[inline]
    fn sub_assign(&mut self, span: Span) {
        self.0 -= span.0;
    }
}

impl ops::Sub for Instant {
    type Output = Span;
    #[inline]
    fn sub(self, earlier: Self) -> Span {
        Span(self.0 - earlier.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_and_writes_spans() {
        for (text, nanos, shown) in [
            ("250us", 250_000, "250us"),
            ("1.5MS", 1_500_000, "1.5ms"),
            ("2 s", 2_000_000_000, "2s"),
            ("1e2µs", 100_000, "100us"),
            ("0ms", 0, "0ns"),
        ] {
            assert_eq!(text.parse(), Ok(Span(nanos)));
            assert_eq!(Span(nanos).to_string(), shown);
        }
        assert_eq!(Span::parse("7", Some(Span::micros(1))), Ok(Span(7_000)));
    }

    #[test]
    fn says_why_text_is_no_span() {
        for (text, cause) in [
            ("7", "no unit"),
            ("-1ms", "negative"),
            ("nan", "not a time"),
            ("3 parsecs", "unknown unit"),
            ("1e30s", "longest"),
        ] {
            assert!(text.parse::<Span>().unwrap_err().0.contains(cause), "{text}");
        }
    }
}
