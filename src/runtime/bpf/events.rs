//! The BPF half's events, as records of a trace.

use crate::cpus::MAX_CPUS;
use crate::policy::{Booking, Progress, Reason, Stage, Terms};
use crate::runtime::domains::Layout;
use crate::sys::bpf::intf;
use crate::tag::Tag;
use crate::time::{Instant, Span};
use crate::trace::{Event, Holder, Record};

pub fn decode(raw: &intf::event, layout: &Layout) -> Option<Record> {
    let (tid, cpu, laxity) = (raw.tid, raw.cpu as usize, Span(raw.laxity));
    let [first, second, third] = raw.value;
    let span = Span(first);
    let event = match raw.kind {
        intf::event_kind_TRACED_TAG => {
            let tag = Tag { wcet: span, deadline: Span(second), period: Span(third) };
            Event::Tag { tid, name: name(raw), tag }
        }
        intf::event_kind_TRACED_AFFINITY => {
            Event::Affinity { tid, cpus: layout.cpus(first as usize, second.cast_unsigned()) }
        }
        intf::event_kind_TRACED_UNTAG => Event::Untag { tid },
        intf::event_kind_TRACED_RELEASE => {
            let (release, deadline) = (Instant(first), Instant(second));
            Event::Release { tid, release, deadline, remaining: Span(third) }
        }
        intf::event_kind_TRACED_ASSIGN => Event::Assign { tid, cpu, laxity },
        intf::event_kind_TRACED_PREEMPT => {
            let (victim, victim_laxity) = (first as i32, Span(second));
            let reason = Reason::from_repr(third as usize)?;
            Event::Preempt { tid, cpu, laxity, victim, victim_laxity, reason }
        }
        intf::event_kind_TRACED_LOST => Event::Lost { tid, laxity },
        intf::event_kind_TRACED_ZERO_LAXITY => Event::ZeroLaxity { tid, laxity },
        intf::event_kind_TRACED_START => Event::Start { tid, cpu, remaining: span },
        intf::event_kind_TRACED_STOP => Event::Stop { tid, cpu, remaining: span },
        intf::event_kind_TRACED_COMPLETE => Event::Complete { tid, used: span },
        intf::event_kind_TRACED_RESUME => Event::Resume { tid, remaining: span },
        intf::event_kind_TRACED_MISS => Event::Miss { tid, lateness: span },
        intf::event_kind_TRACED_OVERRUN => Event::Overrun { tid, used: span },
        intf::event_kind_TRACED_TIMER => Event::Timer { cpu, lateness: span },
        intf::event_kind_TRACED_WITHHOLD
            if first == i64::from(intf::reason_REASON_HIGHER_CLASS) =>
        {
            Event::Withhold { cpu, holder: Holder::HigherClass }
        }
        intf::event_kind_TRACED_WITHHOLD => Event::Withhold { cpu, holder: Holder::UntaggedShare },
        intf::event_kind_TRACED_RESTORE => Event::Restore { cpu },
        intf::event_kind_TRACED_TERMS => {
            let [grace, packed] = raw.name;
            let ([stage, in_lane, ..], home) = (packed.to_le_bytes(), (packed >> 16) as usize);
            let booking = (home < MAX_CPUS).then_some(Booking {
                lane: home,
                deadline: Instant(third),
                reserve: Span(second),
            });
            let terms = Terms { reserve: Span(first), grace: Span(grace.cast_signed()), booking };
            let progress =
                Progress { stage: Stage::from_repr(stage.into())?, in_lane: in_lane != 0 };
            Event::Terms { tid, terms, progress }
        }
        intf::event_kind_TRACED_BLOCKED => Event::Blocked { tid, holder: first as i32 },
        intf::event_kind_TRACED_WOKEN => Event::Woken { tid },
        intf::event_kind_TRACED_REPLENISH => Event::Replenish {
            tid,
            release: Instant(first),
            deadline: Instant(second),
            used: Span(third),
        },
        intf::event_kind_TRACED_BEHIND => {
            Event::Behind { tid, jobs: first.cast_unsigned(), missed: second.cast_unsigned() }
        }
        intf::event_kind_TRACED_UNCLEAR => Event::Unclear { tid, holds: first > 0 },
        intf::event_kind_TRACED_SIGNALLED => Event::Signalled { tid },
        _ => return None,
    };
    Some(Record { time: Instant(raw.time), event })
}

fn name(raw: &intf::event) -> String {
    let bytes = raw.name.iter().flat_map(|word| word.to_ne_bytes());
    String::from_utf8_lossy(&bytes.take_while(|&byte| byte != 0).collect::<Vec<u8>>()).into()
}
