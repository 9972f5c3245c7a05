//! What a trace holds beside its [`Record`]s, whose kinds are fixed.

use serde::{Serialize, Serializer};

use super::Record;
use crate::policy::{Progress, Terms};
use crate::tag::Tid;
use crate::time::Instant;

#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Entry {
    Record(Record),
    Note(Instant, Note),
}

#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Note {
    /// Under `llzl-plus`: the job's terms, and how far it has come through them. One follows each
    /// `Release` and `Resume`, and each change of either but a loss.
    Terms {
        tid: Tid,
        #[serde(flatten)]
        terms: Terms,
        #[serde(flatten)]
        progress: Progress,
    },
    /// The job waits for a lock that `holder` has. Until the note `Woken`, it is `holder` that runs
    /// whenever the job does.
    Blocked { tid: Tid, holder: Tid },
    /// The job's own thread goes on.
    Woken { tid: Tid },
}

impl Entry {
    pub fn time(&self) -> Instant {
        match self {
            Self::Record(record) => record.time,
            Self::Note(time, _) => *time,
        }
    }

    pub fn into_record(self) -> Option<Record> {
        match self {
            Self::Record(record) => Some(record),
            Self::Note(..) => None,
        }
    }
}

impl Note {
    /// The thread that the note is about.
    pub(crate) fn tid(&self) -> Tid {
        match *self {
            Self::Terms { tid, .. } | Self::Blocked { tid, .. } | Self::Woken { tid } => tid,
        }
    }
}

/// A note has the form of a record.
impl Serialize for Entry {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Timed<'a> {
            time_ns: Instant,
            #[serde(flatten)]
            note: &'a Note,
        }
        match self {
            Self::Record(record) => record.serialize(serializer),
            Self::Note(time, note) => Timed { time_ns: *time, note }.serialize(serializer),
        }
    }
}
