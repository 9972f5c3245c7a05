//! Traces for tests: from the simulator, or written out by hand.

use super::{Kind, Options, Report};
use crate::cpus::CpuSet;
use crate::policy::{Policy, Progress, Reason, Terms};
use crate::sim::{Settings, Simulation};
use crate::tag::{Tag, Tid};
use crate::time::{Instant, Span};
use crate::trace::{Event, Header, Record, Source};
use crate::workload::Task;

#[derive(Debug, Clone)]
pub struct Script {
    pub header: Header,
    pub records: Vec<Record>,
    now: Instant,
}

pub const fn us(count: i64) -> Span {
    Span::micros(count)
}

/// Whether the record gives a job a CPU.
pub fn places(record: &Record) -> bool {
    use Event::{Assign, Preempt};
    matches!(record.event, Assign { .. } | Preempt { .. })
}

impl Script {
    /// An empty trace of the kernel engine, with a margin of 400 µs.
    pub fn new(policy: Policy, cpus: usize) -> Self {
        let domains = vec![CpuSet::first(cpus)];
        let header = Header { source: Source::KernelEngine, policy, margin: us(400), domains };
        Self { header, records: Vec::new(), now: Instant::ZERO }
    }

    pub fn simulated(tasks: &[Task], policy: Policy, settings: &Settings) -> Self {
        let mut script = Self::new(policy, settings.cpus);
        (script.header.source, script.header.margin) = (Source::Simulator, settings.margin);
        Simulation::new(tasks, settings).trace(&mut |it| script.records.push(it)).run(policy);
        script
    }

    /// Moves the clock to this many microseconds.
    pub fn at(&mut self, micros: i64) -> &mut Self {
        self.now = Instant::ZERO + us(micros);
        self
    }

    pub fn event(&mut self, event: Event) -> &mut Self {
        self.records.push(Record { time: self.now, event });
        self
    }

    /// Notes that a patient job with no lane may wait until it has this much laxity.
    pub fn reserve(&mut self, tid: Tid, reserve: i64) -> &mut Self {
        let (terms, progress) = (
            Terms { reserve: us(reserve), grace: Span::secs(1), booking: None },
            Progress::default(),
        );
        self.event(Event::Terms { tid, terms, progress })
    }

    /// Tags a thread and releases its job. The times are in microseconds.
    pub fn release(&mut self, tid: Tid, wcet: i64, deadline: i64) -> &mut Self {
        let tag = Tag { wcet: us(wcet), deadline: us(deadline), period: us(deadline) };
        let (release, deadline) = (self.now, self.now + tag.deadline);
        self.event(Event::Tag { tid, name: format!("t{tid}"), tag });
        self.event(Event::Release { tid, release, deadline, remaining: tag.wcet })
    }

    pub fn assign(&mut self, tid: Tid, cpu: usize) -> &mut Self {
        self.event(Event::Assign { tid, cpu, laxity: Span::ZERO })
    }

    pub fn preempt(&mut self, tid: Tid, cpu: usize, victim: Tid) -> &mut Self {
        let (laxity, victim_laxity, reason) = (Span::ZERO, Span::ZERO, Reason::ZeroLaxity);
        self.event(Event::Preempt { tid, cpu, laxity, victim, victim_laxity, reason })
    }

    pub fn start(&mut self, tid: Tid, cpu: usize, remaining: i64) -> &mut Self {
        self.event(Event::Start { tid, cpu, remaining: us(remaining) })
    }

    pub fn stop(&mut self, tid: Tid, cpu: usize, remaining: i64) -> &mut Self {
        self.event(Event::Stop { tid, cpu, remaining: us(remaining) })
    }

    /// Releases a job that runs at once.
    pub fn run(&mut self, tid: Tid, cpu: usize, wcet: i64, deadline: i64) -> &mut Self {
        self.release(tid, wcet, deadline).assign(tid, cpu).start(tid, cpu, wcet)
    }

    pub fn complete(&mut self, tid: Tid, used: i64) -> &mut Self {
        self.event(Event::Complete { tid, used: us(used) })
    }

    pub fn miss(&mut self, tid: Tid, lateness: i64) -> &mut Self {
        self.event(Event::Miss { tid, lateness: us(lateness) })
    }

    pub fn timer(&mut self, lateness: i64) -> &mut Self {
        self.event(Event::Timer { cpu: 0, lateness: us(lateness) })
    }

    pub fn report_with(&self, options: Options) -> Report {
        let records = || self.records.iter().cloned();
        let mut report = Report::survey(self.header.clone(), records(), &options);
        report.explain(records());
        report.run_audit(records());
        report
    }

    pub fn report(&self) -> Report {
        self.report_with(Options::default())
    }

    pub fn violations(&self) -> Vec<Kind> {
        self.report().violations.iter().map(|violation| violation.kind).collect()
    }
}
