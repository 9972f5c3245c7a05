//! Jobs that use more than their WCET.
//!
//! As on a kernel, such a thread is ordinary work until its next period brings a new grant: it runs
//! only on a CPU that no job wants, so it harms no other task.

use super::engine::Engine;
use super::jobs::Arrival;
use super::tracer::tid;
use crate::trace::Event;

impl Engine<'_> {
    /// The thread has used up its grant on `cpu`, and stays there until a job wants that CPU.
    pub(super) fn begin_overrun(&mut self, id: usize, cpu: usize, job: &Arrival) {
        self.dismiss(id);
        self.paces[id].need += self.threads[id].work;
        self.emit(|| Event::Overrun { tid: tid(id), used: job.wcet });
        self.await_grant(id);
        self.begin_spell(id, cpu, self.now);
    }

    /// The thread has woken from a nap with nothing left of its grant.
    pub(super) fn resume_overrun(&mut self, id: usize) {
        self.await_grant(id);
        self.ordinary.push_back(id);
    }

    fn await_grant(&mut self, id: usize) {
        self.threads[id].overrun = true;
        if let Some(period) = self.tasks[id].period.filter(|period| period.0 > 0) {
            self.grant_at(id, self.threads[id].granted + period);
        }
    }

    /// Takes the thread out of ordinary work, if it is there.
    #[inline]
    pub(super) fn end_overrun(&mut self, id: usize) {
        if self.threads[id].overrun {
            match self.spells.iter().position(|spell| spell.thread == Some(id)) {
                Some(cpu) => _ = self.vacate(cpu),
                None => self.ordinary.retain(|&other| other != id),
            }
            self.threads[id].overrun = false;
        }
    }

    /// Gives each vacant CPU to the thread that has waited longest of those that may use it.
    #[inline]
    pub(super) fn run_ordinary_work(&mut self) {
        if self.ordinary.is_empty() {
            return;
        }
        for cpu in self.machine.free().iter() {
            let allowed = |&id: &usize| self.tasks[id].cpus.is_none_or(|cpus| cpus.contains(cpu));
            if self.spells[cpu].thread.is_none()
                && let Some(index) = self.ordinary.iter().position(allowed)
                && let Some(id) = self.ordinary.remove(index)
            {
                self.switch_to(id, cpu);
            }
        }
    }
}
