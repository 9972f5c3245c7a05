//! What stands in for BPF timers on PREEMPT_RT. See src/bpf/kernel/timers.bpf.h.

use std::cell::RefCell;
use std::io;
use std::os::fd::OwnedFd;

use super::Bpf;
use crate::clock::now;
use crate::sys::bpf::intf;
use crate::sys::metronome;
use crate::time::{Instant, Span};

/// A polled timer is late by up to one period, which leaves the rest of the margin for the switch.
const POLLS_IN_A_MARGIN: i64 = 4;
const SHORTEST_POLL: Span = Span::micros(50);
const LONGEST_POLL: Span = Span(intf::tuning_TURN as i64 / 2);

/// A period, and the count of CPU changes when the CPU for it was chosen.
type Beat = (Span, u32);

pub struct Polling {
    period: Span,
    metronome: RefCell<Option<(Beat, OwnedFd)>>,
}

impl Polling {
    pub fn new(margin: Span) -> Self {
        let period = (margin / POLLS_IN_A_MARGIN).clamp(SHORTEST_POLL, LONGEST_POLL);
        Self { period, metronome: RefCell::default() }
    }
}

impl Bpf {
    /// Interrupts one CPU often enough for jobs, or for any cap that binds, or else not at all.
    pub fn poll_timers(&self, for_jobs: bool) -> io::Result<()> {
        let Some(Polling { period, metronome }) = &self.polling else { return Ok(()) };
        let period = if for_jobs { Some(*period) } else { self.caps_due().map(|_| LONGEST_POLL) };
        let wanted = period.map(|period| (period, self.cpu_changes));
        if metronome.borrow().as_ref().map(|(beat, _)| *beat) != wanted {
            let started = period.map(|period| self.start_metronome(period)).transpose()?;
            metronome.replace(wanted.zip(started));
        }
        Ok(())
    }

    /// If possible, on a CPU that runs no jobs. One may have gone offline just now.
    fn start_metronome(&self, period: Span) -> io::Result<OwnedFd> {
        let real_time = self.layout.real_time;
        let mut started = Err(io::ErrorKind::NotFound.into());
        for cpu in (self.online - real_time).iter().chain(real_time.iter()) {
            started = started.or_else(|_| metronome::start(cpu, period));
        }
        started
    }

    /// While nothing polls, the end of the agent's own sleep is what has BPF look at its timer.
    pub fn timer_due(&self) -> Option<Instant> {
        self.polling.as_ref().filter(|polling| polling.metronome.borrow().is_none())?;
        let due = Instant(self.tables.timer_at(0));
        (due != Instant::NEVER).then(|| due.max(now() + SHORTEST_POLL))
    }
}
