//! `scx_llzl admit`: whether a workload will fit, before it is deployed.

use std::io::{BufWriter, Write};
use std::process::ExitCode;

use anyhow::Result;
use serde::Serialize;

use super::input::Input;
use crate::admission::{self, Platform, Review, Standing, Verdict};
use crate::cpus::{CpuSet, MAX_CPUS};
use crate::error::exit_after;
use crate::policy::Policy;
use crate::text::{printable, table, write_json};
use crate::time::Span;
use crate::workload::Task;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    input: Input,
    /// How many CPUs the workload has, as one scheduling domain
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MAX_CPUS as i64))]
    cpus: u16,
    /// The policy that will schedule it
    #[arg(long, value_name = "NAME", default_value_t)]
    policy: Policy,
    /// The laxity that counts as zero, and that is set aside for latency
    #[arg(long, value_name = "T", default_value_t = admission::DEFAULT_MARGIN)]
    margin: Span,
    /// How much of each CPU untagged work keeps [default: the scheduler's]
    #[arg(long, value_name = "PERCENT", value_parser = admission::parse_share)]
    untagged_share: Option<f64>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Document<'a> {
    #[serde(flatten)]
    review: &'a Review,
    policy: Policy,
    cpus: u16,
    margin_ns: Span,
    untagged_share: f64,
    tasks: Vec<Entry<'a>>,
    warnings: &'a [String],
    unmodelled: &'a [String],
}

#[derive(Serialize)]
struct Entry<'a> {
    name: &'a str,
    wcet_ns: Span,
    deadline_ns: Span,
    period_ns: Option<Span>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cpus: Option<&'a CpuSet>,
    #[serde(flatten)]
    standing: Standing,
}

impl Args {
    pub fn run(self) -> Result<ExitCode> {
        let workload = self.input.load()?;
        let platform = Platform {
            cpus: CpuSet::first(self.cpus.into()),
            policy: self.policy,
            margin: self.margin,
            untagged_share: self.untagged_share.unwrap_or(admission::DEFAULT_UNTAGGED_SHARE),
        };
        let review = admission::examine(&workload, &platform);
        let document = Document {
            review: &review,
            policy: self.policy,
            cpus: self.cpus,
            margin_ns: self.margin,
            untagged_share: platform.untagged_share,
            tasks: workload.tasks.iter().zip(&review.standings).map(Entry::of).collect(),
            warnings: &workload.warnings,
            unmodelled: &workload.unmodelled,
        };
        let status = match review.assessment.verdict {
            Verdict::Guaranteed => 0,
            Verdict::Unproven => 3,
            Verdict::Infeasible => 4,
        };
        exit_after(document.write(&mut BufWriter::new(std::io::stdout().lock()), self.json), status)
    }
}

impl Document<'_> {
    fn write(&self, out: &mut impl Write, json: bool) -> std::io::Result<()> {
        if json {
            write_json(out, self)?;
            return out.flush();
        }
        let rows: Vec<_> = self.tasks.iter().map(Entry::row).collect();
        let header = [
            "task",
            "WCET",
            "deadline",
            "period",
            "utilisation",
            "CPUs",
            "allowance",
            "guaranteed",
        ];
        writeln!(out, "{}", table(&header, 1, &rows))?;
        for remark in self.unmodelled {
            writeln!(out, "not modelled: {}", printable(remark))?;
        }
        let assessment = &self.review.assessment;
        writeln!(out, "{}: {}", assessment.verdict, printable(&assessment.reason))?;
        out.flush()
    }
}

impl<'a> Entry<'a> {
    fn of((task, &standing): (&'a Task, &Standing)) -> Self {
        Self {
            name: &task.name,
            wcet_ns: task.wcet,
            deadline_ns: task.deadline,
            period_ns: task.period,
            cpus: task.cpus.as_ref(),
            standing,
        }
    }

    fn row(&self) -> Vec<String> {
        let share = |period| format!("{:.1}%", self.wcet_ns.ratio(period) * 100.0);
        vec![
            self.name.into(),
            self.wcet_ns.to_string(),
            self.deadline_ns.to_string(),
            self.period_ns.map_or("once".into(), |period| period.to_string()),
            self.period_ns.map_or("-".into(), share),
            self.cpus.map_or("any".into(), CpuSet::to_string),
            self.standing.allowance.map_or("-".into(), |allowance| allowance.to_string()),
            if self.standing.guaranteed { "yes" } else { "no" }.into(),
        ]
    }
}
