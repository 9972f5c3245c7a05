//! What every suite shares: the settings, the loop over schedulers, and the stream of results.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Result, ensure};
use procfs::{CpuInfo, Current};
use scx_llzl::cpus::CpuSet;
use scx_llzl::run::table::available_cpus;
use scx_llzl::run::{Admit, Loading};
use scx_llzl::runtime::preflight::Machine;
use scx_llzl::time::Span;

use crate::contender::{Contender, Peers};
use crate::row::{Row, VERSION};
use crate::suite::Suite;

#[derive(Debug, clap::Args)]
pub struct Settings {
    #[arg(required = true)]
    suites: Vec<Suite>,
    /// Only these schedulers: a policy, POLICY/user, deadline, partitioned, fifo, fair, bpfland or floor
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    under: Vec<Contender>,
    /// Other levels than the suite's own: loads, margins in µs, numbers of threads, periods in µs
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    levels: Vec<f64>,
    /// The number of sets at each level
    #[arg(long, value_name = "N")]
    sets: Option<u64>,
    /// The number of the first set
    #[arg(long, value_name = "N", default_value_t = 0)]
    first_set: u64,
    /// Published figures use 0, so tune on others
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub seed: u64,
    /// Our scheduler's margin, if not its default
    #[arg(long, value_name = "T")]
    margin: Option<Span>,
    /// How much of its WCET a generated job leaves unused, if not the suite's own
    #[arg(long, value_name = "T")]
    pub headroom: Option<Span>,
    /// The length of a soak
    #[arg(long, value_name = "T", default_value = "200s")]
    pub soak: Span,
    /// A few short runs, to see that a suite works
    #[arg(long)]
    quick: bool,
    /// What the results call this kernel
    #[arg(long, default_value = "native")]
    label: String,
    #[arg(long, value_name = "FILE", default_value = "scx_llzl")]
    pub scx_llzl: PathBuf,
    #[command(flatten)]
    peers: Peers,
}

/// One suite's run on this machine.
pub struct Bench<'a> {
    pub settings: &'a Settings,
    pub cpus: CpuSet,
    blank: Row,
    failures: Cell<usize>,
}

/// Calls `run_suite` for each suite that the settings name.
pub fn measure(settings: &Settings, run_suite: fn(Suite, &Bench)) -> Result<()> {
    Machine::this().check_kernel()?;
    Machine::this().check_privilege()?;
    let run = SystemTime::UNIX_EPOCH.elapsed()?.as_secs();
    let cpus = available_cpus()?;
    let mut failures = 0;
    for &suite in &settings.suites {
        let blank = Row {
            version: VERSION,
            run,
            kernel: settings.label.clone(),
            machine: machine(cpus)?,
            suite,
            scheduler: String::new(),
            case: String::new(),
            level: 0.0,
            values: [].into(),
            error: None,
        };
        let bench = Bench { settings, cpus, blank, failures: Cell::new(0) };
        run_suite(suite, &bench);
        failures += bench.failures.get();
    }
    ensure!(failures == 0, "{failures} of the runs failed; their errors are above");
    Ok(())
}

fn machine(cpus: CpuSet) -> Result<String> {
    let info = CpuInfo::current()?;
    let model = info.model_name(0).unwrap_or("an unnamed CPU");
    Ok(format!("Linux {}, {} × {model}", Machine::this().release(), cpus.len()))
}

impl Bench<'_> {
    /// `full`, or `quick` in a quick run.
    pub fn size<T>(&self, full: T, quick: T) -> T {
        if self.settings.quick { quick } else { full }
    }

    /// The levels asked for, or else `own`. A quick run takes the first and the last.
    pub fn levels(&self, own: &[f64]) -> Vec<f64> {
        match (self.settings.levels.as_slice(), own) {
            ([], &[first, .., last]) => self.size(own.to_vec(), vec![first, last]),
            ([], _) => own.to_vec(),
            (asked, _) => asked.to_vec(),
        }
    }

    pub fn sets(&self, own: u64) -> std::ops::Range<u64> {
        let Settings { first_set, sets, .. } = *self.settings;
        first_set..first_set + sets.unwrap_or(self.size(own, 1))
    }

    pub fn loading(&self) -> Loading {
        let program = Some(self.settings.scx_llzl.clone());
        let admit = Some(Admit::All);
        Loading { program, margin: self.settings.margin, admit, ..Loading::default() }
    }

    /// The binary whose `exec` a program runs through, if the scheduler is ours.
    pub fn exec(&self, contender: Contender) -> Option<&Path> {
        matches!(contender, Contender::Ours(..)).then_some(&self.settings.scx_llzl)
    }

    /// Calls `body` for each scheduler asked for, or else each of `own`. A failure is recorded,
    /// and does not stop the others.
    pub fn each(&self, own: &[Contender], body: impl Fn(Contender) -> Result<()>) {
        let asked = self.settings.under.as_slice();
        let contenders = if asked.is_empty() { own } else { asked };
        for &contender in contenders.iter().filter(|contender| contender.is_available()) {
            eprintln!("{}: {contender}", self.blank.suite);
            if let Err(error) = body(contender) {
                eprintln!("error: {error:#}");
                self.failures.set(self.failures.get() + 1);
                let (scheduler, error) = (contender.to_string(), Some(format!("{error:#}")));
                print(&Row { scheduler, error, ..self.blank.clone() });
            }
        }
    }

    /// As [`Bench::each`], with the scheduler loaded once for all that `body` does.
    pub fn each_loaded(&self, own: &[Contender], body: impl Fn(Contender) -> Result<()>) {
        self.each(own, |contender| self.load(contender, self.loading(), |_| body(contender)));
    }

    pub fn load(
        &self,
        contender: Contender,
        loading: Loading,
        body: impl FnOnce(Option<u32>) -> Result<()>,
    ) -> Result<()> {
        contender.with_loaded(loading, &self.settings.peers, body)
    }

    pub fn record(&self, scheduler: impl ToString, case: &str, level: f64, values: &[(&str, f64)]) {
        let finite = values.iter().filter(|(_, value)| value.is_finite());
        let values = finite.map(|&(name, value)| (name.into(), value)).collect();
        let (scheduler, case) = (scheduler.to_string(), case.into());
        print(&Row { scheduler, case, level, values, ..self.blank.clone() });
    }
}

fn print(row: &Row) {
    println!("{}", serde_json::to_string(row).expect("a row has only text and numbers"));
    // A serial port would still be interrupting the next run.
    std::thread::sleep(std::time::Duration::from_millis(2));
}

pub fn micros(span: Span) -> f64 {
    span.ratio(Span::micros(1))
}
