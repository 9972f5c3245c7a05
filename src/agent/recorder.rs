//! Passing the BPF half's events to the trace, the flight recorder and the probes.

use std::path::PathBuf;

use anyhow::Result;
use log::warn;

use super::flight_recorder::FlightRecorder;
use crate::clock::now;
use crate::cpus::CpuSet;
use crate::paths::check_distinct;
use crate::runtime::bpf::{Bpf, Ring, decode};
use crate::runtime::domains::Layout;
use crate::runtime::{Engine, Settings, probes};
use crate::sys::bpf::intf;
use crate::time::{Instant, Span};
use crate::trace::{Event, Header, Holder, Record, Source, Writer};

/// How often events are collected, unless the ring fills sooner. Someone is watching the probes.
const TRACE_INTERVAL: Span = Span::secs(1);
const PROBE_INTERVAL: Span = Span::millis(100);
/// More than the ring holds.
const MAX_BATCH: usize = 1 << 16;

pub struct Recorder {
    trace: Option<(Writer, PathBuf)>,
    flight: Option<FlightRecorder>,
    /// The CPUs that the trace's header names.
    traced_cpus: Vec<CpuSet>,
    probes: bool,
    collected: Instant,
    /// As many of this session's dropped events as the trace knows of.
    dropped: u32,
    begun: bool,
}

impl Recorder {
    pub fn new(settings: &Settings, layout: &Layout) -> Result<Self> {
        let source = match settings.engine {
            Engine::Kernel => Source::KernelEngine,
            Engine::User => Source::UserEngine,
        };
        let header = Header {
            source,
            policy: settings.policy,
            margin: settings.margin(),
            domains: layout.shown(),
        };
        check_distinct(&[
            ("--config", settings.config.as_deref()),
            ("--trace", settings.trace.as_deref()),
            ("--flight-recorder", settings.flight_recorder.as_deref()),
        ])?;
        let watch = |path| FlightRecorder::new(path, settings.flight_window, header.clone());
        let flight = settings.flight_recorder.as_deref().map(watch).transpose()?;
        let create = |path: PathBuf| Writer::create(&path, &header).map(|writer| (writer, path));
        let trace = settings.trace.clone().map(create).transpose()?;
        Ok(Self {
            trace,
            flight,
            traced_cpus: header.domains,
            probes: settings.probes,
            collected: now(),
            dropped: 0,
            begun: false,
        })
    }

    /// A session begins. A CPU that has gone offline shows in the trace as withheld.
    pub fn begin(&mut self, layout: &Layout) {
        self.dropped = 0;
        // The last session's jobs ended with no record, so a reader has to start afresh.
        if std::mem::replace(&mut self.begun, true) {
            self.record(now(), Event::Dropped { count: 0 });
        }
        let cpus: Vec<usize> = self.traced_cpus.iter().flat_map(CpuSet::iter).collect();
        for cpu in cpus.into_iter().filter(|&cpu| !layout.real_time.contains(cpu)) {
            self.record(now(), Event::Withhold { cpu, holder: Holder::HigherClass });
        }
    }

    pub fn due(&self) -> Option<Instant> {
        let interval = if self.probes { PROBE_INTERVAL } else { TRACE_INTERVAL };
        let is_wanted = self.probes || self.trace.is_some() || self.flight.is_some();
        let flight_due = self.flight.as_ref().and_then(FlightRecorder::due);
        is_wanted.then(|| self.collected + interval).into_iter().chain(flight_due).min()
    }

    pub fn collect(&mut self, events: &Ring<intf::event>, bpf: &Bpf) {
        self.collected = now();
        events.drain(MAX_BATCH, |raw| {
            self.note_dropped(raw.dropped, Instant(raw.time));
            let Some(record) = decode(&raw, &bpf.layout) else { return };
            if self.probes {
                probes::fire(&record, raw.cpu as usize, Span(raw.laxity));
            }
            self.record(record.time, record.event);
        });
        bpf.tables.events_collected();
        self.note_dropped(bpf.tables.dropped_events(), now());
        self.attempt(Writer::flush);
        self.flight.iter_mut().for_each(|flight| flight.attend(self.collected));
    }

    pub fn finish(&mut self) {
        self.flight.iter_mut().for_each(FlightRecorder::finish);
        if let Some((writer, path)) = self.trace.take()
            && let Err(error) = writer.finish()
        {
            warn!("the trace {} is cut short: {error}", path.display());
        }
    }

    fn note_dropped(&mut self, so_far: u32, time: Instant) {
        if let Ok(count @ 1..) = u64::try_from(so_far.wrapping_sub(self.dropped).cast_signed()) {
            self.dropped = so_far;
            self.record(time, Event::Dropped { count });
        }
    }

    fn record(&mut self, time: Instant, event: Event) {
        let record = &Record { time, event };
        self.attempt(|writer| writer.write(record));
        self.flight.iter_mut().for_each(|flight| flight.note(record));
    }

    /// A failure, such as a full disk, stops the trace and nothing else.
    fn attempt(&mut self, action: impl FnOnce(&mut Writer) -> std::io::Result<()>) {
        if let Some((writer, path)) = &mut self.trace
            && let Err(error) = action(writer)
        {
            warn!("the trace {} stops here: {error}; the scheduler carries on", path.display());
            self.trace = None;
        }
    }
}
