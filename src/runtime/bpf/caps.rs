//! The program that meets a thread over its `cpu.max` as it leaves a system call. See
//! src/bpf/kernel/caps.bpf.h. It taxes every call, so it is attached only while some cap binds.

use anyhow::{Context, Result};

use super::Bpf;
use crate::clock::now;
use crate::sys::bpf::intf;
use crate::time::{Instant, Span};

impl Bpf {
    pub fn follow_caps(&mut self) -> Result<()> {
        let reached = Instant(self.tables.cap_reached());
        if reached == Instant::ZERO || self.caps_lapse() <= now() {
            self.call_ends = None;
        } else if self.call_ends.is_none() {
            let link = self.skel.progs.llzl_call_ends.attach();
            self.call_ends = Some(link.context("cannot watch system calls, as cpu.max needs")?);
        }
        Ok(())
    }

    /// When to call [`Bpf::follow_caps`] again, unless an alert comes first.
    pub fn caps_due(&self) -> Option<Instant> {
        self.call_ends.as_ref().map(|_| self.caps_lapse())
    }

    fn caps_lapse(&self) -> Instant {
        Instant(self.tables.cap_reached()) + Span(intf::tuning_CAP_MEMORY.into())
    }
}
