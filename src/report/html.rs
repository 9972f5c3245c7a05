//! The report as one self-contained page. The files in page/ draw it from the data written here.

use std::io::{self, Write};

use serde::Serialize;

use super::account::{Activity, Part};
use super::timeline::Timeline;
use super::{Cause, Miss, Report, Task, Violation};
use crate::misses::Misses;
use crate::policy::Reason;
use crate::time::{Instant, Span};
use crate::trace::Holder;

const PAGE: &str = include_str!("page/page.html");
const STYLE: &str = include_str!("page/page.css");
const SCRIPTS: [&str; 10] = [
    include_str!("page/model.js"),
    include_str!("page/canvas.js"),
    include_str!("page/symbols.js"),
    include_str!("page/draw.js"),
    include_str!("page/laxity.js"),
    include_str!("page/figures.js"),
    include_str!("page/tips.js"),
    include_str!("page/view.js"),
    include_str!("page/tables.js"),
    include_str!("page/main.js"),
];
const HISTOGRAM_BINS: usize = 40;

/// Times in the timeline count from the trace's first event, so that they are exact as doubles.
/// Its rows are arrays, to keep the page small; page/model.js names their columns.
#[derive(Serialize)]
struct Data<'a> {
    title: String,
    counts: (u64, Misses, u64, u64),
    warnings: Vec<String>,
    audit: [String; 2],
    margin: Span,
    cpus: Vec<usize>,
    tasks: &'a [Task],
    histograms: Vec<Histogram>,
    violations: Vec<(Span, &'a Violation)>,
    misses: Vec<(usize, Story<'a>)>,
    jobs: Vec<(usize, Span, Span, Span, Span, Option<Span>)>,
    spells: Vec<(usize, usize, Span, Span, u8)>,
    naps: Vec<(usize, Span, Span)>,
    preemptions: Vec<(Span, usize, usize, Span, usize, Span, Reason)>,
    holds: Vec<(usize, Holder, Span, Span)>,
    gaps: Vec<Span>,
}

/// What the page says of a miss.
#[derive(Serialize)]
struct Story<'a> {
    release: Option<Span>,
    deadline: Option<Span>,
    lateness: Span,
    unfinished: bool,
    estimated: bool,
    cause: Cause,
    explanation: &'a str,
    parts: Vec<(Activity, Span, Option<usize>)>,
}

impl<'a> Story<'a> {
    fn new(miss: &'a Miss, start: Instant) -> Self {
        let part = |part: &Part| (part.activity, part.time, part.other.and_then(|it| it.task));
        Self {
            release: miss.release_ns.map(|release| release - start),
            deadline: miss.deadline_ns.map(|deadline| deadline - start),
            lateness: miss.lateness_ns,
            unfinished: miss.unfinished,
            estimated: miss.estimated,
            cause: miss.cause,
            explanation: &miss.explanation,
            parts: miss.parts.iter().map(part).collect(),
        }
    }
}

/// Response times in equal bins from zero to `top`.
#[derive(Serialize)]
struct Histogram {
    top: Span,
    bins: Vec<u64>,
}

impl Histogram {
    fn of(task: &Task) -> Self {
        let longest = task.responses.last().copied().unwrap_or_default().max(Span(1));
        let deadline = task.tag.map_or(longest, |tag| tag.deadline).max(Span(1));
        // Where it can, a bin ends at the deadline, so that none holds both late and timely jobs.
        let timely = (deadline.ratio(longest).min(1.0) * HISTOGRAM_BINS as f64).floor();
        let top = if timely < 1.0 {
            longest
        } else {
            Span((deadline.0 as f64 * HISTOGRAM_BINS as f64 / timely).ceil() as i64)
        };
        let mut bins = vec![0; HISTOGRAM_BINS];
        for response in &task.responses {
            let bin = (response.ratio(top) * HISTOGRAM_BINS as f64).ceil() as usize;
            bins[bin.clamp(1, HISTOGRAM_BINS) - 1] += 1;
        }
        Self { top, bins }
    }
}

impl<'a> Data<'a> {
    fn new(report: &'a Report, timeline: &Timeline) -> Self {
        let at = |instant: Instant| instant - report.start_ns;
        let Timeline { jobs, spells, naps, preemptions, holds, gaps, .. } = timeline;
        let story = |miss: usize| Story::new(&report.misses[miss], report.start_ns);
        let shown = report.violations.iter().filter(|v| timeline.shows(v.time_ns, v.time_ns));
        let missed = jobs.iter().enumerate().filter_map(|(index, job)| Some((index, job.miss?)));
        Self {
            title: report.title(),
            counts: (report.jobs, report.missed, report.overruns, report.preemptions),
            warnings: report.warnings(),
            audit: [report.audit_verdict(), report.audit_allowance()],
            margin: report.header.margin,
            cpus: report.cpus().iter().collect(),
            tasks: &report.tasks,
            histograms: report.tasks.iter().map(Histogram::of).collect(),
            violations: shown.map(|violation| (at(violation.time_ns), violation)).collect(),
            misses: missed.map(|(job, miss)| (job, story(miss))).collect(),
            jobs: Vec::from_iter(jobs.iter().map(|job| {
                let (due, end) = (job.deadline - job.release, job.end - job.release);
                (
                    job.task,
                    at(job.release),
                    due,
                    end,
                    job.budget,
                    job.overruns.first().copied().map(at),
                )
            })),
            spells: Vec::from_iter(
                spells.iter().map(|s| (s.job, s.cpu, at(s.start), s.end - s.start, s.lent.into())),
            ),
            naps: naps.iter().map(|nap| (nap.job, at(nap.start), nap.end - nap.start)).collect(),
            preemptions: Vec::from_iter(preemptions.iter().map(|p| {
                (at(p.time), p.cpu, p.job, p.laxity, p.victim, p.victim_laxity, p.reason)
            })),
            holds: holds.iter().map(|h| (h.cpu, h.holder, at(h.start), h.end - h.start)).collect(),
            gaps: gaps.iter().copied().map(at).collect(),
        }
    }
}

pub fn write_html(report: &Report, timeline: &Timeline, out: &mut impl Write) -> io::Result<()> {
    // With no `<` in it, no name can end the script element that holds the data.
    let data = serde_json::to_string(&Data::new(report, timeline))?.replace('<', "\\u003c");
    writeln!(out, "{PAGE}<style>\n{STYLE}</style>")?;
    writeln!(out, "<script id=\"data\" type=\"application/json\">{data}</script>")?;
    writeln!(out, "<script>\n\"use strict\";\n{}</script>", SCRIPTS.concat())
}
