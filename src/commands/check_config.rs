//! `check-config`: try a config file without tagging anything.

use std::io::{self, Write};
use std::path::PathBuf;

use crate::rules::{Config, Fate, Forecast};
use crate::runtime::control::{self, Setup};
use crate::runtime::thread::{self, Thread};
use crate::text::{printable, table};

const HEADER: [&str; 8] =
    ["tid", "name", "wcet", "deadline", "period", "allowance", "guarantee", "trusted"];

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A file for --config
    file: PathBuf,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let config = Config::load(&self.file)?;
        let tagged = control::list().unwrap_or_default();
        let forecasts = config.forecast(thread::all(), &Setup::here()?, &tagged);
        let matches = || forecasts.iter().flat_map(|forecast| &forecast.matches);
        let refused = matches().filter(|(_, fate)| matches!(fate, Fate::Refused(_))).count();
        let (rules, matches) = (config.count(), matches().count());
        let passed_over: usize = forecasts.iter().map(|forecast| forecast.passed_over.len()).sum();
        let mut out = io::stdout();
        writeln!(
            out,
            "the file is valid; rules: {rules}, threads that match now: {matches}, would be refused: {refused}, passed over: {passed_over}"
        )?;
        for forecast in &forecasts {
            describe(forecast, &mut out)?;
            for (Thread { tid, name, .. }, cause) in &forecast.passed_over {
                writeln!(out, "{tid} ({}) is passed over: {cause}", printable(name))?;
            }
        }
        Ok(())
    }
}

fn describe(forecast: &Forecast, out: &mut impl Write) -> io::Result<()> {
    let Forecast { rule, matches, shadowed_by, .. } = forecast;
    write!(out, "\nthe rule at line {} ", rule.line)?;
    match (matches.is_empty(), shadowed_by) {
        (true, None) => return writeln!(out, "matches nothing"),
        (true, Some(line)) => {
            return writeln!(
                out,
                "matches nothing of its own: the rule at line {line} comes first"
            );
        }
        _ => writeln!(out, "matches{}:", if rule.wishes.adopt { ", and may adopt" } else { "" })?,
    }
    let (tag, wishes) = (rule.tag, rule.wishes);
    let times = [tag.wcet, tag.deadline, tag.period].map(|time| time.to_string());
    let cap = [wishes.allowance.map_or("-".into(), |cap| cap.to_string())];
    let switches =
        [wishes.guarantee, wishes.trusted].map(|is_on| if is_on { "yes" } else { "no" }.to_owned());
    let row = |(thread, _): &(Thread, Fate)| {
        [&[thread.tid.to_string(), thread.name.clone()][..], &times, &cap, &switches].concat()
    };
    write!(out, "{}", table(&HEADER, 2, &Vec::from_iter(matches.iter().map(row))))?;
    matches.iter().try_for_each(|(Thread { tid, .. }, fate)| match fate {
        Fate::Tagged => Ok(()),
        Fate::KeepsItsTag => writeln!(out, "{tid} would keep the tag that it has from tag or exec"),
        Fate::Refused(cause) => writeln!(out, "{tid} would be refused: {}", printable(cause)),
    })
}
