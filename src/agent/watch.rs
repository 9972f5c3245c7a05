//! The BPF half's alerts, and the patrol that looks for states that cannot happen.

use log::warn;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::tags::Tags;
use crate::clock::now;
use crate::runtime::bpf::{Bpf, Ring};
use crate::sys::bpf::intf;
use crate::tag::Tid;
use crate::time::{Instant, Span};

/// A fault takes two patrols to confirm, which is well within the watchdog's time.
const INTERVAL: Span = Span::secs(1);
/// A thread can be stranded as the last tag goes, and counts as that only after a second.
const PATROLS_WITHOUT_TAGS: u32 = 4;
/// The ring holds this many, so more may have been lost.
const RING_FULL: usize = 4000;
/// A fault that comes back must not fill the log.
const MOST_LOGGED: u32 = 100;

#[derive(Default)]
pub struct Watch {
    awake: Instant,
    patrolled: Instant,
    patrols_left: u32,
    logged: u32,
}

impl Watch {
    pub fn due(&self) -> Option<Instant> {
        (self.patrols_left > 0).then_some(self.awake + INTERVAL)
    }

    /// A patrol comes early if the agent is awake anyway, which puts off its next wake-up.
    pub fn attend(&mut self, alerts: &Ring<intf::alert>, tags: &mut Tags, bpf: &Bpf) {
        self.awake = now();
        if self.patrols_left > 0 && self.awake - self.patrolled >= INTERVAL / 2 {
            // The lanes of threads that have exited may be of use to others.
            tags.refresh(bpf);
            bpf.patrol(tags.all().map(|held| held.slot + 1).max().unwrap_or(0));
            (self.patrolled, self.patrols_left) = (self.awake, self.patrols_left - 1);
        }
        let (mut count, mut moved) = (0, Vec::new());
        alerts.drain(2 * RING_FULL, |alert| {
            count += 1;
            match alert.kind {
                intf::alert_kind_ALERT_OVERRUN if tags.of(alert.tid).is_some() => {
                    let _ = kill(Pid::from_raw(alert.tid), Signal::SIGXCPU);
                }
                intf::alert_kind_ALERT_AFFINITY => moved.push(alert.tid),
                intf::alert_kind_ALERT_HEIR => tags.bequeath(alert.tid, alert.heir),
                kind => self.log_fault(kind, alert.tid),
            }
        });
        if count >= RING_FULL {
            moved = tags.all().map(|held| held.thread.tid).collect();
        }
        if !moved.is_empty() {
            tags.follow(&moved, bpf);
        }
    }

    /// Keeps the patrols going while there are tags.
    pub fn note_tags(&mut self, tags: &Tags) {
        if tags.all().next().is_some() {
            self.patrols_left = PATROLS_WITHOUT_TAGS;
        }
    }

    fn log_fault(&mut self, kind: u32, tid: Tid) {
        let what = match kind {
            intf::alert_kind_BROKEN_UNFILED => format!("the job of thread {tid} was in no queue"),
            intf::alert_kind_BROKEN_FILED => {
                format!("the job of thread {tid} was in the wrong queue")
            }
            intf::alert_kind_BROKEN_LINK => {
                format!("the job of thread {tid} and its CPU disagreed")
            }
            intf::alert_kind_BROKEN_ASLEEP => format!("thread {tid} slept while its job was ready"),
            intf::alert_kind_BROKEN_ALARM => "a timer was lost".into(),
            intf::alert_kind_BROKEN_STRANDED => format!("thread {tid} was held, but had no job"),
            _ => return,
        };
        self.logged += 1;
        if self.logged <= MOST_LOGGED {
            warn!("broken invariant: {what}; it has been repaired, but please report this");
        }
    }
}
