//! `report`: what a trace shows.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;

use crate::bad_input;
use crate::paths::check_distinct;
use crate::policy::Policy;
use crate::report::{Options, Report, Window, write_html, write_perfetto};
use crate::text::write_json;
use crate::time::Span;
use crate::trace::Reader;

/// The misses, and the violations, that are listed without `--all`.
const LISTED: usize = 50;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A file that --trace or --flight-recorder wrote
    trace: PathBuf,
    /// Write a self-contained page with a timeline
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write a trace for ui.perfetto.dev
    #[arg(long, value_name = "FILE")]
    perfetto: Option<PathBuf>,
    /// Draw from this long after the first event
    #[arg(long, value_name = "T")]
    from: Option<Span>,
    /// Draw up to this long after the first event
    #[arg(long, value_name = "T")]
    to: Option<Span>,
    /// Audit by this policy's rules [default: the trace's own]
    #[arg(long, value_name = "NAME")]
    policy: Option<Policy>,
    /// Let the audit allow this latency [default: measured from the trace]
    #[arg(long, value_name = "T")]
    latency: Option<Span>,
    /// List every miss and violation, not only the first 50
    #[arg(long)]
    all: bool,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
    /// Print the trace's header, events and notes instead, as one JSON object a line
    #[arg(long, conflicts_with_all = ["html", "perfetto", "policy", "latency", "all", "json"])]
    events: bool,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let timeline = self.window()?;
        let mut trace = Reader::open(&self.trace)?;
        let mut out = BufWriter::new(io::stdout().lock());
        if self.events {
            print_events(&mut trace, &mut out)?;
        } else {
            let options = Options { policy: self.policy, latency: self.latency, timeline };
            let report = Report::read(&mut trace, &options)?;
            self.draw(&report)?;
            if self.json {
                write_json(&mut out, &report)?;
            } else {
                report.write_text(&mut out, if self.all { usize::MAX } else { LISTED })?;
            }
        }
        Ok(out.flush()?)
    }

    /// The part of the trace to draw, if there is a picture to draw.
    fn window(&self) -> anyhow::Result<Option<Window>> {
        let (from, to) = (self.from.unwrap_or_default(), self.to);
        let (html, perfetto) = (self.html.as_deref(), self.perfetto.as_deref());
        if html.or(perfetto).is_none() && self.from.or(to).is_some() {
            bad_input!("--from and --to choose what a picture shows; add --html or --perfetto");
        }
        if let Some(to) = to.filter(|&to| to <= from) {
            bad_input!("--to ({to}) is not after --from ({from}); give a later time");
        }
        check_distinct(&[
            ("the trace", Some(&self.trace)),
            ("--html", html),
            ("--perfetto", perfetto),
        ])?;
        Ok(html.or(perfetto).map(|_| Window { from, to }))
    }

    fn draw(&self, report: &Report) -> anyhow::Result<()> {
        let Some(timeline) = &report.timeline else { return Ok(()) };
        timeline.check()?;
        save(self.html.as_deref(), |out| write_html(report, timeline, out))?;
        save(self.perfetto.as_deref(), |out| write_perfetto(report, timeline, out))
    }
}

fn save(
    path: Option<&Path>,
    write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
) -> anyhow::Result<()> {
    let Some(path) = path else { return Ok(()) };
    let written = File::create(path).map(BufWriter::new).and_then(|mut out| {
        write(&mut out)?;
        out.flush()
    });
    written.with_context(|| format!("cannot write {}", path.display()))?;
    eprintln!("wrote {}", path.display());
    Ok(())
}

fn print_events(trace: &mut Reader, out: &mut impl Write) -> anyhow::Result<()> {
    write_json(out, trace.header())?;
    for record in trace.by_ref() {
        write_json(out, &record?)?;
    }
    if trace.cut_short() {
        eprintln!("warning: the trace is cut short");
    }
    Ok(())
}
