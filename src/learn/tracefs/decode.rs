//! From the records of tracepoints to events. Where each field lies differs among kernels, and is
//! read from the tracepoint's `format` file.

use std::ops::Range;

use anyhow::{Context, Result};

use crate::learn::event::{Event, Kind, Label, Stop, Timer};
use crate::runtime::preflight::Machine;
use crate::tag::Tid;
use crate::time::Instant;

/// In `common_flags`: in a hard interrupt, a soft one or an NMI.
const IN_INTERRUPT: i64 = 0x08 | 0x10 | 0x40;
/// In `prev_state`: X or Z, and any state but R and R+.
const DEAD: i64 = 0x10 | 0x20;
const NOT_RUNNABLE: i64 = 0xff;
/// The `hrtimer_mode`s in which a thread sets a timer for itself: absolute and relative. The tick,
/// the scheduler and BPF, which also run in its time, use others.
const OWN_TIMER_MODES: [i64; 2] = [0, 1];
/// On PREEMPT_RT the same modes have this added when a real-time thread sleeps.
const HARD_MODE: i64 = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::EnumIter)]
pub enum Tracepoint {
    Switch,
    Waking,
    NewTask,
    TimerStart,
    TimerCancel,
    EnterYield,
    ExitYield,
}

impl Tracepoint {
    /// Its folder under `events`, and the fields that [`Layout::decode`] takes by position.
    pub fn description(self) -> (&'static str, &'static [&'static str]) {
        match self {
            Self::Switch => (
                "sched/sched_switch",
                &["prev_pid", "prev_state", "prev_prio", "next_pid", "prev_comm"],
            ),
            Self::Waking => ("sched/sched_waking", &["pid"]),
            Self::NewTask => ("task/task_newtask", &["pid"]),
            Self::TimerStart => {
                ("timer/hrtimer_start", &["hrtimer", "softexpires", "expires", "mode"])
            }
            Self::TimerCancel => ("timer/hrtimer_cancel", &["hrtimer"]),
            Self::EnterYield => ("syscalls/sys_enter_sched_yield", &[]),
            Self::ExitYield => ("syscalls/sys_exit_sched_yield", &[]),
        }
    }

    /// A kernel may be built without those of system calls.
    pub fn is_optional(self) -> bool {
        matches!(self, Self::EnterYield | Self::ExitYield)
    }
}

/// Where one tracepoint's records keep what we need.
pub struct Layout {
    tracepoint: Tracepoint,
    id: i64,
    /// The type, the flags and the current thread.
    common: Vec<Range<usize>>,
    fields: Vec<Range<usize>>,
    /// The bits of a timer's mode that say nothing of whose it is.
    ignored_mode_bits: i64,
}

impl Layout {
    pub fn parse(tracepoint: Tracepoint, format: &str) -> Result<Self> {
        let id = format.lines().find_map(|line| line.strip_prefix("ID:")?.trim().parse().ok());
        let places = |names: &[&str]| -> Result<Vec<_>> {
            let find = |name| place(format, name).with_context(|| format!("it has no {name}"));
            names.iter().copied().map(find).collect()
        };
        Ok(Self {
            tracepoint,
            id: id.context("it has no ID")?,
            common: places(&["common_type", "common_flags", "common_pid"])?,
            fields: places(tracepoint.description().1)?,
            ignored_mode_bits: if Machine::this().is_preempt_rt() { HARD_MODE } else { 0 },
        })
    }

    /// Adds what `record` says to `events`. `None` if it is another tracepoint's.
    pub fn decode(&self, time: Instant, record: &[u8], events: &mut Vec<Event>) -> Option<()> {
        let common = |index: usize| number(record.get(self.common[index].clone())?);
        let bytes = |index: usize| record.get(self.fields[index].clone());
        let field = |index| number(bytes(index)?);
        common(0).filter(|&id| id == self.id)?;
        let current = (common(1)? & IN_INTERRUPT == 0).then_some(common(2)? as Tid);
        let mut add = |tid, kind| events.push(Event { time, tid, kind });
        match (self.tracepoint, current) {
            (Tracepoint::Switch, _) => {
                let stop = match field(1)? {
                    state if state & DEAD != 0 => Stop::Dead,
                    state if state & NOT_RUNNABLE != 0 => Stop::Asleep,
                    _ => Stop::Runnable,
                };
                let label = Label { priority: field(2)? as i32, ..Label::named(bytes(4)?) };
                add(field(0)? as Tid, Kind::Stops(stop, label));
                add(field(3)? as Tid, Kind::Runs);
            }
            // The idle thread, whose id is 0, wakes others only on behalf of interrupts.
            (Tracepoint::Waking, by) => {
                add(field(0)? as Tid, Kind::IsWoken(by.filter(|&tid| tid != 0)))
            }
            (_, None) => {}
            (Tracepoint::NewTask, Some(tid)) => add(tid, Kind::Starts(field(0)? as Tid)),
            (Tracepoint::TimerStart, Some(tid)) => {
                let (expiry, latest) = (Instant(field(1)?), Instant(field(2)?));
                if OWN_TIMER_MODES.contains(&(field(3)? & !self.ignored_mode_bits)) {
                    add(tid, Kind::Arms(Timer { address: field(0)? as u64, expiry, latest }));
                }
            }
            (Tracepoint::TimerCancel, Some(tid)) => add(tid, Kind::Cancels(field(0)? as u64)),
            (Tracepoint::EnterYield, Some(tid)) => add(tid, Kind::EntersYield),
            (Tracepoint::ExitYield, Some(tid)) => add(tid, Kind::LeavesYield),
        }
        Some(())
    }
}

/// From a line such as `field:char prev_comm[16]; offset:8; size:16; signed:0;`.
fn place(format: &str, name: &str) -> Option<Range<usize>> {
    format.lines().find_map(|line| {
        let mut parts = line.split(';').map(str::trim);
        let declared = parts.next()?.strip_prefix("field:")?.split('[').next()?;
        declared.rsplit(' ').next().filter(|&last| last == name)?;
        let mut value = |key| parts.next()?.strip_prefix(key)?.parse::<usize>().ok();
        let offset = value("offset:")?;
        Some(offset..offset + value("size:")?)
    })
}

fn number(bytes: &[u8]) -> Option<i64> {
    match *bytes {
        [byte] => Some(byte.into()),
        [a, b] => Some(u16::from_ne_bytes([a, b]).into()),
        [a, b, c, d] => Some(i32::from_ne_bytes([a, b, c, d]).into()),
        _ => bytes.try_into().ok().map(i64::from_ne_bytes),
    }
}
