//! `scx_llzl experiment`: the policies compared on generated task sets.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::ValueEnum;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::bad_input;
use crate::error::BadInput;
use crate::experiment::{self, Experiment, Point, Row, Shape};
use crate::text::table;
use crate::workload::write_table;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The experiments to run [default: all]
    #[arg(value_name = "NAME", value_delimiter = ',')]
    experiments: Vec<Experiment>,
    /// The values of the load, or of whatever the experiment varies [default: its own]
    #[arg(long, value_name = "X,...", value_delimiter = ',')]
    at: Vec<f64>,
    /// Sets for each value [default: 100 to 2000, by experiment]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=100_000_000))]
    sets: Option<u64>,
    /// The same seed gives the same sets and the same results
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    shape: Shape,
    /// Where NAME.csv and NAME.svg are written
    #[arg(long, value_name = "DIR", default_value = "experiments")]
    out: PathBuf,
    /// Run nothing, but print the set with this index as a job table for `run`, `sim` and `admit`
    #[arg(long, value_name = "INDEX", conflicts_with_all = ["sets", "out", "json"])]
    workload: Option<u64>,
    /// Print the results as one JSON document
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let chosen = |experiment: &&Experiment| {
            self.experiments.is_empty() || self.experiments.contains(experiment)
        };
        let experiments = Experiment::value_variants().iter().filter(chosen);
        let plan: Vec<Vec<Point>> =
            experiments.map(|&e| self.points(e)).collect::<Result<_, _>>()?;
        match self.workload {
            Some(index) => self.print_workload(&plan.concat(), index),
            None => self.run_all(&plan),
        }
    }

    fn points(&self, experiment: Experiment) -> Result<Vec<Point>, BadInput> {
        let mut values =
            if self.at.is_empty() { experiment.default_values() } else { &self.at }.to_vec();
        values.sort_by(f64::total_cmp);
        values.dedup();
        values.into_iter().map(|value| experiment.point(value, &self.shape)).collect()
    }

    fn sets(&self, point: &Point) -> u64 {
        self.sets.unwrap_or(point.experiment.default_sets())
    }

    fn print_workload(&self, points: &[Point], index: u64) -> Result<()> {
        let [point] = points else {
            bad_input!(
                "--workload needs one experiment and one value, as in: experiment load --at 0.6 --workload {index}"
            );
        };
        let mut text = Vec::new();
        write_table(&point.generate(self.seed, index)?, &mut text)?;
        Ok(std::io::stdout().write_all(&text)?)
    }

    fn run_all(&self, plan: &[Vec<Point>]) -> Result<()> {
        // Find what would stop a later experiment before spending time on the first.
        plan.iter().flatten().try_for_each(|point| point.generate(self.seed, 0).map(drop))?;
        let out = self.out.display();
        if let Err(error) = std::fs::create_dir_all(&self.out) {
            bad_input!("cannot make the directory {out}: {error}; give another with --out");
        }
        let bar = ProgressBar::new(plan.iter().flatten().map(|point| self.sets(point)).sum())
            .with_style(ProgressStyle::with_template("{msg:17} {wide_bar} {pos}/{len} sets")?)
            .with_finish(ProgressFinish::AndClear);
        let mut results = Vec::new();
        for points in plan {
            let experiment = points[0].experiment;
            bar.set_message(experiment.to_string());
            let measure =
                |point| experiment::measure(point, self.seed, self.sets(point), || bar.inc(1));
            let by_point = points.iter().map(measure).collect::<Result<Vec<_>, _>>()?;
            save(&self.out, experiment, &by_point.concat())?;
            if !self.json {
                bar.suspend(|| writeln!(std::io::stdout(), "{}", summary(experiment, &by_point)))?;
            }
            results.extend(by_point.concat());
        }
        bar.finish_and_clear();
        if self.json {
            writeln!(std::io::stdout(), "{}", serde_json::json!({ "results": results }))?;
        }
        eprintln!("wrote the tables and plots to {out}");
        Ok(())
    }
}

fn save(directory: &Path, experiment: Experiment, rows: &[Row]) -> Result<()> {
    let mut csv = csv::Writer::from_writer(Vec::new());
    rows.iter().try_for_each(|row| csv.serialize(row))?;
    let svg = experiment::plot(experiment, rows)?;
    for (extension, content) in [("csv", csv.into_inner()?), ("svg", svg.into_bytes())] {
        let path = directory.join(experiment.to_string()).with_extension(extension);
        std::fs::write(&path, content)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

/// A line for each point and a column for each policy.
fn summary(experiment: Experiment, by_point: &[Vec<Row>]) -> String {
    let overload = experiment.is_overload();
    let cell = |row: &Row| {
        let percent = if overload { row.missed_jobs_percent } else { Some(row.clean_percent) };
        let percent = percent.map_or("-".into(), |percent| format!("{percent:.1}"));
        row.preemptions_per_job.map_or(percent.clone(), |rate| format!("{percent} ({rate:.3})"))
    };
    let line = |rows: &Vec<Row>| {
        [rows[0].value.to_string()].into_iter().chain(rows.iter().map(cell)).collect()
    };
    let policies = by_point[0].iter().map(|row| row.policy);
    let header: Vec<&str> = [experiment.parameter()].into_iter().chain(policies).collect();
    format!(
        "{experiment}: {}, % (preemptions a job)\n{}",
        if overload { "jobs missed" } else { "sets with no miss" },
        table(&header, 1, &by_point.iter().map(line).collect::<Vec<_>>())
    )
}
