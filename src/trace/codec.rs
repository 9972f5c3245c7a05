//! How each event is laid out in bytes. One table serves both directions.

use std::io::{self, BufRead, ErrorKind};

use integer_encoding::{VarIntReader, VarIntWriter};

use super::{Event, Holder, Record};
use crate::cpus::{CpuSet, MAX_CPUS};
use crate::policy::{Booking, Progress, Reason, Stage, Terms};
use crate::tag::{Tag, Tid};
use crate::time::{Instant, Span};

/// No time in a trace is further from zero (nine years), so a reader can add a few safely.
pub const FURTHEST: i64 = 1 << 58;
/// The most bytes in a name or in the header.
pub const LONGEST_TEXT: usize = 1 << 20;

pub fn invalid(what: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, what.into())
}

/// A value in a record. `get` fails with `UnexpectedEof` or `InvalidData` on a bad file.
pub trait Field: Sized {
    fn put(&self, out: &mut Vec<u8>);
    fn get(input: &mut impl BufRead) -> io::Result<Self>;
}

/// Every number is a zigzag varint, as Protocol Buffers' `sint64`.
impl Field for i64 {
    #[inline]
    fn put(&self, out: &mut Vec<u8>) {
        // A vector always has room.
        let _ = out.write_varint(*self);
    }

    #[inline]
    fn get(input: &mut impl BufRead) -> io::Result<Self> {
        input.read_varint()
    }
}

/// Implements [`Field`] for a type that is stored as a number within a range. Its conversion may refuse
/// more.
macro_rules! numbers {
    ($($type:ty: $what:literal in $range:expr, $to:expr, $from:expr;)*) => {$(
        impl Field for $type {
            #[inline]
            fn put(&self, out: &mut Vec<u8>) {
                let to: fn(Self) -> i64 = $to;
                to(*self).put(out);
            }

            #[inline]
            fn get(input: &mut impl BufRead) -> io::Result<Self> {
                let number = i64::get(input)?;
                let value = $range.contains(&number).then_some(number).map($from).and_then(Into::into);
                value.ok_or_else(|| invalid(format!("{number} is not a possible {}", $what)))
            }
        }
    )*};
}

numbers! {
    Span: "time" in -FURTHEST..=FURTHEST, |span| span.0, Span;
    Instant: "time" in -FURTHEST..=FURTHEST, |instant| instant.0, Instant;
    Tid: "thread id" in 0..=i64::from(Tid::MAX), i64::from, |n| n as Tid;
    usize: "CPU" in 0..MAX_CPUS as i64, |cpu| cpu as i64, |n| n as usize;
    u64: "count" in 0..=FURTHEST, u64::cast_signed, i64::cast_unsigned;
    Reason: "reason" in 0..=i64::MAX, |reason| reason as i64, |n| Reason::from_repr(n as usize);
    Holder: "holder" in 0..=i64::MAX, |holder| holder as i64, |n| Holder::from_repr(n as usize);
    Stage: "stage" in 0..=i64::MAX, |stage| stage as i64, |n| Stage::from_repr(n as usize);
    bool: "truth" in 0..=1, i64::from, |n| n == 1;
}

impl Field for String {
    fn put(&self, out: &mut Vec<u8>) {
        let bytes = &self.as_bytes()[..self.floor_char_boundary(LONGEST_TEXT)];
        (bytes.len() as i64).put(out);
        out.extend_from_slice(bytes);
    }

    fn get(input: &mut impl BufRead) -> io::Result<Self> {
        let length = u64::get(input)?;
        if length > LONGEST_TEXT as u64 {
            return Err(invalid(format!("a text of {length} bytes is over the limit of 1 MiB")));
        }
        let mut bytes = vec![0; length as usize];
        input.read_exact(&mut bytes)?;
        Ok(Self::from_utf8_lossy(&bytes).into_owned())
    }
}

impl Field for CpuSet {
    fn put(&self, out: &mut Vec<u8>) {
        self.to_string().put(out);
    }

    fn get(input: &mut impl BufRead) -> io::Result<Self> {
        String::get(input)?.parse().map_err(|_| invalid("a CPU list is malformed"))
    }
}

/// Implements [`Field`] for a struct that is stored field by field.
macro_rules! structs {
    ($($type:ident { $($field:ident),* })*) => {$(
        impl Field for $type {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)*
            }

            fn get(input: &mut impl BufRead) -> io::Result<Self> {
                Ok(Self { $($field: Field::get(input)?),* })
            }
        }
    )*};
}

structs! {
    Tag { wcet, deadline, period }
    Terms { reserve, grace, booking }
    Booking { lane, deadline, reserve }
    Progress { stage, in_lane }
}

impl<T: Field> Field for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn get(input: &mut impl BufRead) -> io::Result<Self> {
        bool::get(input)?.then(|| T::get(input)).transpose()
    }
}

/// Gives each event its kind and the order of its fields.
macro_rules! layout {
    ($($kind:literal $variant:ident { $($field:ident),* })*) => {
        /// Appends a record: its kind, the time since the one before, and its fields. That one was
        /// at `last`, which becomes this one's time.
        pub fn put_record(record: &Record, last: &mut Instant, out: &mut Vec<u8>) {
            let step = record.time - std::mem::replace(last, record.time);
            match &record.event {$(
                Event::$variant { $($field),* } => {
                    out.push($kind);
                    step.put(out);
                    $($field.put(out);)*
                }
            )*}
        }

        /// Reads what follows a record's kind. The record before it was at `last`.
        pub fn get_record(kind: u8, last: Instant, input: &mut impl BufRead) -> io::Result<Record> {
            Ok(match kind {
                $($kind => Record {
                    time: last + Span::get(input)?,
                    event: Event::$variant { $($field: Field::get(input)?),* },
                },)*
                _ => return Err(invalid(format!("{kind} is not a kind of record"))),
            })
        }
    };
}

layout! {
    1 Tag { tid, name, tag }
    2 Affinity { tid, cpus }
    3 Untag { tid }
    4 Release { tid, release, deadline, remaining }
    5 Assign { tid, cpu, laxity }
    6 Preempt { tid, cpu, laxity, victim, victim_laxity, reason }
    7 Lost { tid, laxity }
    8 ZeroLaxity { tid, laxity }
    9 Start { tid, cpu, remaining }
    10 Stop { tid, cpu, remaining }
    11 Complete { tid, used }
    12 Resume { tid, remaining }
    13 Miss { tid, lateness }
    14 Overrun { tid, used }
    15 Timer { cpu, lateness }
    16 Withhold { cpu, holder }
    17 Restore { cpu }
    18 Dropped { count }
    19 Terms { tid, terms, progress }
    20 Blocked { tid, holder }
    21 Woken { tid }
    22 Replenish { tid, release, deadline, used }
    23 Behind { tid, jobs, missed }
    24 Unclear { tid, holds }
    25 Signalled { tid }
}
