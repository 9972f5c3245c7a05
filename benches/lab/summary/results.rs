//! Reading results, and picking among them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::row::{Row, VERSION};
use crate::suite::Suite;

/// A suite's first kernel is the first of these on which it ran.
const KERNELS: [&str; 4] = ["native", "latest", "6.12", "rt"];

pub struct Results(Vec<Row>);

impl Results {
    /// Keeps each scheduler's last run of each suite on each kernel. Results from any but a suite's
    /// first kernel go by a name such as `llzl-plus on rt`.
    pub fn read(path: &Path) -> Result<Self> {
        let name = path.display();
        let text = std::fs::read_to_string(path).with_context(|| format!("cannot read {name}"))?;
        let mut rows: Vec<Row> = Vec::new();
        for (line, number) in text.lines().zip(1..).filter(|(line, _)| !line.is_empty()) {
            match serde_json::from_str(line) {
                Ok(row) => rows.push(row),
                Err(error) => eprintln!("warning: {name}:{number} is left out: {error}"),
            }
        }
        ensure!(
            rows.iter().all(|row| row.version == VERSION),
            "{name} has results of another version than {VERSION}; remove it and measure again"
        );
        // The habits suite has a run for each number of CPUs, which is its case.
        let part = |row: &Row| (row.suite == Suite::Habits).then(|| row.case.clone());
        let key = |row: &Row| (row.suite, row.kernel.clone(), row.scheduler.clone(), part(row));
        let last: BTreeMap<_, _> = rows.iter().map(|row| (key(row), row.run)).collect();
        rows.retain(|row| last[&key(row)] == row.run);
        let rank = |kernel: &str| KERNELS.iter().take_while(|&&known| known != kernel).count();
        rows.sort_by_key(|row| (row.suite, rank(&row.kernel)));
        for suite in rows.chunk_by_mut(|a, b| a.suite == b.suite) {
            let first = suite[0].kernel.clone();
            for row in suite.iter_mut().filter(|row| row.kernel != first) {
                row.scheduler += &format!(" on {}", row.kernel);
            }
        }
        Ok(Self(rows))
    }

    pub fn suites(&self) -> BTreeSet<Suite> {
        self.0.iter().map(|row| row.suite).collect()
    }

    pub fn of(&self, suite: Suite) -> Rows<'_> {
        Rows(self.0.iter().filter(|row| row.suite == suite && row.error.is_none()).collect())
    }

    pub fn failures(&self, suite: Suite) -> impl Iterator<Item = &Row> {
        self.0.iter().filter(move |row| row.suite == suite && row.error.is_some())
    }

    /// Where a suite ran, and who did not finish it.
    pub fn provenance(&self, suite: Suite) -> String {
        let machines = self.of(suite).distinct(|row| match row.kernel.as_str() {
            "native" => row.machine.clone(),
            _ => format!("{} (emulated)", row.machine),
        });
        let mut text = format!("\n`tools/bench {suite}` on {}.\n", machines.join("; "));
        for row in self.failures(suite) {
            let cause = row.error.iter().flat_map(|error| error.lines()).next().unwrap_or_default();
            text += &format!("\n{} did not finish: {cause}\n", row.scheduler);
        }
        text
    }
}

/// A selection. Each figure is `None` if no row has the value.
#[derive(Clone)]
pub struct Rows<'a>(Vec<&'a Row>);

impl Rows<'_> {
    pub fn filter(&self, keep: impl Fn(&Row) -> bool) -> Self {
        Self(self.0.iter().copied().filter(|row| keep(row)).collect())
    }

    pub fn under(&self, scheduler: impl ToString) -> Self {
        let scheduler = scheduler.to_string();
        self.filter(|row| row.scheduler == scheduler)
    }

    pub fn case(&self, case: &str) -> Self {
        self.filter(|row| row.case == case)
    }

    pub fn at(&self, levels: &[f64]) -> Self {
        self.filter(|row| levels.contains(&row.level))
    }

    pub fn with(&self, value: &str) -> Self {
        self.filter(|row| row.values.contains_key(value))
    }

    /// In order of first appearance.
    pub fn distinct<T: PartialEq>(&self, field: impl Fn(&Row) -> T) -> Vec<T> {
        let mut seen = Vec::new();
        for value in self.0.iter().map(|row| field(row)) {
            if !seen.contains(&value) {
                seen.push(value);
            }
        }
        seen
    }

    pub fn schedulers(&self) -> Vec<String> {
        self.distinct(|row| row.scheduler.clone())
    }

    pub fn levels(&self) -> Vec<f64> {
        self.distinct(|row| row.level)
    }

    pub fn count(&self) -> Option<f64> {
        (!self.0.is_empty()).then_some(self.0.len() as f64)
    }

    fn values(&self, name: &str) -> impl Iterator<Item = f64> {
        self.0.iter().filter_map(move |row| row.values.get(name).copied())
    }

    pub fn sum(&self, name: &str) -> Option<f64> {
        self.values(name).reduce(|a, b| a + b)
    }

    pub fn max(&self, name: &str) -> Option<f64> {
        self.values(name).reduce(f64::max)
    }

    pub fn median(&self, name: &str) -> Option<f64> {
        let mut values: Vec<f64> = self.values(name).collect();
        values.sort_by(f64::total_cmp);
        values.get(values.len() / 2).copied()
    }

    pub fn per_job(&self, name: &str) -> Option<f64> {
        Some(self.sum(name)? / self.sum("jobs")?)
    }

    pub fn missed_percent(&self) -> Option<f64> {
        Some(100.0 * self.per_job("missed")?)
    }

    pub fn clean_percent(&self) -> Option<f64> {
        Some(100.0 * self.sum("clean")? / self.count()?)
    }

    /// The least level at which no job missed.
    pub fn least_clean_level(&self) -> Option<f64> {
        let clean = self.filter(|row| row.values.get("clean") == Some(&1.0));
        clean.levels().into_iter().reduce(f64::min)
    }
}
