//! A count of missed deadlines, which says so if it is not known.

use std::fmt;

use derive_more::{Add, Sum};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Add, Sum, Serialize, Deserialize)]
#[serde(from = "Shown", into = "Shown")]
pub struct Misses {
    pub sure: u64,
    /// Jobs that could not be told from the next, and may have missed.
    pub unclear: u64,
}

/// As JSON has it, where 0 must mean that none missed.
#[derive(Serialize, Deserialize)]
struct Shown {
    missed: Option<u64>,
    #[serde(default)]
    unclear: u64,
}

impl Misses {
    pub fn known(self) -> Option<u64> {
        (self.unclear == 0).then_some(self.sure)
    }

    /// What the marks in a table mean, if it has any.
    pub fn footnote(self) -> Option<&'static str> {
        let text = "where missed has ? or +, some jobs could not be told apart, so the counts may be too low";
        (self.unclear > 0).then_some(text)
    }
}

impl From<Shown> for Misses {
    fn from(Shown { missed, unclear }: Shown) -> Self {
        Self { sure: missed.unwrap_or(0), unclear }
    }
}

impl From<Misses> for Shown {
    fn from(Misses { sure, unclear }: Misses) -> Self {
        Self { missed: (sure > 0 || unclear == 0).then_some(sure), unclear }
    }
}

/// `3`, `3+` or `?`.
impl fmt::Display for Misses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.sure, self.unclear) {
            (sure, 0) => write!(f, "{sure}"),
            (0, _) => f.write_str("?"),
            (sure, _) => write!(f, "{sure}+"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zero_is_shown_only_if_it_is_known() {
        for (sure, unclear, text, json) in
            [(0, 0, "0", "0"), (0, 2, "?", "null"), (3, 2, "3+", "3")]
        {
            let misses = Misses { sure, unclear };
            let json = format!(r#"{{"missed":{json},"unclear":{unclear}}}"#);
            assert_eq!(
                (misses.to_string(), serde_json::to_string(&misses).unwrap()),
                (text.into(), json.clone())
            );
            assert_eq!(serde_json::from_str::<Misses>(&json).unwrap(), misses);
        }
    }
}
