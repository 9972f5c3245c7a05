//! The timeline as a Perfetto trace: a track for each CPU, and for each task its jobs and its laxity.
//!
//! The messages below are the part of Perfetto's TrackEvent schema that this needs.

use std::collections::HashMap;
use std::io::{self, Write};

use itertools::Itertools;
use prost::Message;

use super::Report;
use super::timeline::{Hold, Job, Spell, Timeline};
use crate::cpus::MAX_CPUS;
use crate::time::{Instant, Span};

#[derive(Clone, PartialEq, Message)]
struct TracePacket {
    #[prost(uint64, optional, tag = "8")]
    timestamp: Option<u64>,
    #[prost(uint32, tag = "10")]
    trusted_packet_sequence_id: u32,
    #[prost(message, optional, tag = "11")]
    track_event: Option<TrackEvent>,
    #[prost(message, optional, tag = "60")]
    track_descriptor: Option<TrackDescriptor>,
}

#[derive(Clone, PartialEq, Message)]
struct TrackDescriptor {
    #[prost(uint64, tag = "1")]
    uuid: u64,
    #[prost(string, tag = "2")]
    name: String,
    #[prost(uint64, optional, tag = "5")]
    parent_uuid: Option<u64>,
    #[prost(message, optional, tag = "8")]
    counter: Option<CounterDescriptor>,
}

#[derive(Clone, PartialEq, Message)]
struct CounterDescriptor {
    #[prost(int32, tag = "3")]
    unit: i32,
}

#[derive(Clone, PartialEq, Message)]
struct TrackEvent {
    #[prost(message, repeated, tag = "4")]
    debug_annotations: Vec<DebugAnnotation>,
    #[prost(int32, tag = "9")]
    r#type: i32,
    #[prost(uint64, tag = "11")]
    track_uuid: u64,
    #[prost(string, repeated, tag = "22")]
    categories: Vec<String>,
    #[prost(string, optional, tag = "23")]
    name: Option<String>,
    #[prost(int64, optional, tag = "30")]
    counter_value: Option<i64>,
}

#[derive(Clone, PartialEq, Message)]
struct DebugAnnotation {
    #[prost(int64, optional, tag = "4")]
    int_value: Option<i64>,
    #[prost(string, optional, tag = "6")]
    string_value: Option<String>,
    #[prost(string, tag = "10")]
    name: String,
}

const SLICE_BEGIN: i32 = 1;
const SLICE_END: i32 = 2;
const INSTANT: i32 = 3;
const COUNTER: i32 = 4;
const UNIT_TIME_NS: i32 = 1;

const CPUS_TRACK: u64 = 1;
const TASKS_TRACK: u64 = 2;
const AUDIT_TRACK: u64 = 3;

fn cpu_track(cpu: usize) -> u64 {
    4 + cpu as u64
}

fn task_track(task: usize) -> u64 {
    cpu_track(MAX_CPUS) + 2 * task as u64
}

fn laxity_track(task: usize) -> u64 {
    task_track(task) + 1
}

fn number(name: &str, value: i64) -> DebugAnnotation {
    DebugAnnotation { name: name.into(), int_value: Some(value), string_value: None }
}

fn text(name: &str, value: &str) -> DebugAnnotation {
    DebugAnnotation { name: name.into(), int_value: None, string_value: Some(value.into()) }
}

fn event(track_uuid: u64, category: &str, name: &str, notes: Vec<DebugAnnotation>) -> TrackEvent {
    let (categories, name) = (vec![category.into()], Some(name.into()));
    TrackEvent { track_uuid, categories, name, debug_annotations: notes, ..TrackEvent::default() }
}

struct Exporter<'a, W> {
    report: &'a Report,
    timeline: &'a Timeline,
    out: W,
    /// When each track's last slice ended.
    free: HashMap<u64, Instant>,
}

pub fn write_perfetto(
    report: &Report,
    timeline: &Timeline,
    out: &mut impl Write,
) -> io::Result<()> {
    let mut exporter = Exporter { report, timeline, out, free: HashMap::new() };
    exporter.tracks()?;
    exporter.cpus()?;
    exporter.jobs()?;
    exporter.laxities()?;
    exporter.findings()
}

impl<W: Write> Exporter<'_, W> {
    /// A Perfetto trace is its packets, each as field 1.
    fn packet(&mut self, packet: TracePacket) -> io::Result<()> {
        let packet = TracePacket { trusted_packet_sequence_id: 1, ..packet };
        self.out.write_all(&[0x0a])?;
        self.out.write_all(&packet.encode_length_delimited_to_vec())
    }

    fn emit(&mut self, time: Instant, r#type: i32, event: TrackEvent) -> io::Result<()> {
        let timestamp = Some(time.0.max(0).cast_unsigned());
        let track_event = Some(TrackEvent { r#type, ..event });
        self.packet(TracePacket { timestamp, track_event, ..TracePacket::default() })
    }

    /// Slices on a track may not overlap, so one that begins before the last has ended is trimmed.
    fn slice(&mut self, [start, end]: [Instant; 2], begin: TrackEvent) -> io::Result<()> {
        let track_uuid = begin.track_uuid;
        let start = start.max(self.free.get(&track_uuid).copied().unwrap_or_default());
        let end = end.max(start);
        self.free.insert(track_uuid, end);
        self.emit(start, SLICE_BEGIN, begin)?;
        self.emit(end, SLICE_END, TrackEvent { track_uuid, ..TrackEvent::default() })
    }

    fn tracks(&mut self) -> io::Result<()> {
        let track =
            |uuid, name, parent_uuid| TrackDescriptor { uuid, name, parent_uuid, counter: None };
        let roots = [(CPUS_TRACK, "CPUs"), (TASKS_TRACK, "Tasks"), (AUDIT_TRACK, "Audit")];
        let mut tracks = Vec::from(roots.map(|(uuid, name)| track(uuid, name.into(), None)));
        for cpu in self.report.cpus().iter() {
            tracks.push(track(cpu_track(cpu), format!("CPU {cpu}"), Some(CPUS_TRACK)));
        }
        for (index, task) in self.report.tasks.iter().enumerate() {
            let name = format!("{} {}", task.name, task.tid);
            let laxity = track(laxity_track(index), format!("{name} laxity"), Some(TASKS_TRACK));
            let counter = Some(CounterDescriptor { unit: UNIT_TIME_NS });
            tracks.push(track(task_track(index), name, Some(TASKS_TRACK)));
            tracks.push(TrackDescriptor { counter, ..laxity });
        }
        tracks.into_iter().try_for_each(|track| {
            self.packet(TracePacket { track_descriptor: Some(track), ..TracePacket::default() })
        })
    }

    fn cpus(&mut self) -> io::Result<()> {
        let Self { report, timeline, .. } = *self;
        let task = |job: usize| &report.tasks[timeline.jobs[job].task];
        let runs = timeline.spells.iter().map(|&Spell { job, cpu, start, end, .. }| {
            let notes = vec![number("tid", task(job).tid.into())];
            ([start, end], event(cpu_track(cpu), "run", &task(job).name, notes))
        });
        let holds = timeline.holds.iter().map(|&Hold { cpu, holder, start, end }| {
            ([start, end], event(cpu_track(cpu), "withheld", holder.into(), vec![]))
        });
        for (span, begin) in runs.merge_by(holds, |([run, _], _), ([hold, _], _)| run <= hold) {
            self.slice(span, begin)?;
        }
        for preemption in &timeline.preemptions {
            let notes = vec![
                text("task", &task(preemption.job).name),
                number("laxity_ns", preemption.laxity.0),
                text("victim", &report.tasks[preemption.victim].name),
                number("victim_laxity_ns", preemption.victim_laxity.0),
                text("reason", serde_json::to_value(preemption.reason)?.as_str().unwrap_or("")),
            ];
            let mark = event(cpu_track(preemption.cpu), "preemption", "preemption", notes);
            self.emit(preemption.time, INSTANT, mark)?;
        }
        Ok(())
    }

    fn jobs(&mut self) -> io::Result<()> {
        for job in &self.timeline.jobs {
            let track = task_track(job.task);
            let notes = [("release_ns", job.release.0), ("deadline_ns", job.deadline.0)];
            let notes = notes.map(|(name, value)| number(name, value)).into();
            let name = if job.miss.is_some() { "late job" } else { "job" };
            self.slice([job.release, job.end], event(track, "job", name, notes))?;
            for &time in &job.overruns {
                self.emit(time, INSTANT, event(track, "overrun", "overrun", vec![]))?;
            }
            if let Some(index) = job.miss {
                let miss = &self.report.misses[index];
                let cause = text("cause", miss.cause.into());
                let lateness = number("lateness_ns", miss.lateness_ns.0);
                let notes = vec![cause, text("explanation", &miss.explanation), lateness];
                self.emit(job.deadline, INSTANT, event(track, "miss", "miss", notes))?;
            }
        }
        Ok(())
    }

    /// Samples each job's laxity at its release and whenever it starts to run.
    fn laxities(&mut self) -> io::Result<()> {
        let Timeline { jobs, spells, .. } = self.timeline;
        jobs.iter().try_for_each(|job| self.laxity(job, job.release, job.budget))?;
        let mut remaining: Vec<Span> = jobs.iter().map(|job| job.budget).collect();
        for spell in spells {
            let left = &mut remaining[spell.job];
            self.laxity(&jobs[spell.job], spell.start, *left)?;
            *left = (*left - (spell.end - spell.start)).max(Span::ZERO);
        }
        Ok(())
    }

    fn laxity(&mut self, job: &Job, now: Instant, remaining: Span) -> io::Result<()> {
        let counter_value = Some((job.deadline - remaining - now).0);
        let track_uuid = laxity_track(job.task);
        self.emit(now, COUNTER, TrackEvent { track_uuid, counter_value, ..TrackEvent::default() })
    }

    fn findings(&mut self) -> io::Result<()> {
        let Self { report, timeline, .. } = *self;
        for violation in report.violations.iter().filter(|v| timeline.shows(v.time_ns, v.time_ns)) {
            let notes = vec![text("task", &violation.task), text("detail", &violation.detail)];
            let mark = event(AUDIT_TRACK, "violation", violation.kind.into(), notes);
            self.emit(violation.time_ns, INSTANT, mark)?;
        }
        let gap = event(AUDIT_TRACK, "dropped", "events dropped", vec![]);
        timeline.gaps.iter().try_for_each(|&time| self.emit(time, INSTANT, gap.clone()))
    }
}
