//! USDT probes for perf and bpftrace. Their names and arguments are a stable interface, listed in
//! docs/probes.md.
//!
//! Each probe has a function of its own that is never inlined, so it has exactly one site. None
//! has more than six arguments, the most that older bpftrace can read.

use probe::probe;

use crate::time::Span;
use crate::trace::{Event, Record};

/// Fires the probe for `record`, if it has one. `cpu` and `laxity` serve for events that lack them.
pub fn fire(record: &Record, cpu: usize, laxity: Span) {
    let time = record.time.0;
    match record.event {
        Event::Release { tid, deadline, .. } => release(tid, cpu, laxity.0, time, deadline.0),
        Event::ZeroLaxity { tid, laxity } => zero_laxity(tid, cpu, laxity.0, time),
        Event::Preempt { tid, cpu, laxity, victim, victim_laxity, .. } => {
            preempt(tid, cpu, laxity.0, time, victim, victim_laxity.0);
        }
        Event::Miss { tid, lateness } => miss(tid, cpu, laxity.0, time, lateness.0),
        // Their lateness is not known.
        Event::Behind { tid, missed, .. } => {
            (0..missed).for_each(|_| miss(tid, cpu, laxity.0, time, 0))
        }
        Event::Overrun { tid, used } => overrun(tid, cpu, laxity.0, time, used.0),
        _ => {}
    }
}

macro_rules! probes {
    ($($name:ident($($extra:ident: $type:ty),*);)*) => {$(
        #[inline(never)]
        fn $name(tid: i32, cpu: usize, laxity: i64, time: i64, $($extra: $type),*) {
            probe!(scx_llzl, $name, tid, cpu, laxity, time $(, $extra)*);
        }
    )*};
}

probes! {
    release(deadline: i64);
    zero_laxity();
    preempt(victim: i32, victim_laxity: i64);
    miss(lateness: i64);
    overrun(used: i64);
}
