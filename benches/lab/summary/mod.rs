//! Turning results into a Markdown page and plots.

mod details;
mod plots;
mod results;
mod targets;
mod text;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use self::results::Results;
use crate::contender::Contender;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder that holds results.jsonl, and receives summary.md and the plots
    folder: PathBuf,
    /// Also put the tables between this page's markers, and the plots in a folder of its name
    #[arg(long, value_name = "PAGE")]
    publish: Option<PathBuf>,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let results = Results::read(&self.folder.join("results.jsonl"))?;
        let sections = sections(&results, &self.folder, ".")?;
        let page: String =
            sections.iter().map(|(name, text)| format!("## {name}\n\n{text}\n")).collect();
        write(&self.folder.join("summary.md"), &page)?;
        print!("{page}");
        self.publish.map_or(Ok(()), |page| publish(&results, &page))
    }
}

/// Each section's name and text. Plots go in `folder`, which the text knows as `link`.
fn sections(results: &Results, folder: &Path, link: &str) -> Result<Vec<(String, String)>> {
    let mut sections = vec![("targets".into(), targets::table(results))];
    for suite in results.suites() {
        let rows = results.of(suite);
        let mut text = details::tables(suite, &rows);
        for name in plots::draw(suite, &rows, folder)? {
            text += &format!("\n![{}]({link}/{name}.svg)\n", name.replace('-', ": "));
        }
        sections.push((suite.to_string(), text + &results.provenance(suite)));
    }
    Ok(sections)
}

/// Sections with no results stay as the page has them.
fn publish(results: &Results, page: &Path) -> Result<()> {
    let mut text =
        fs::read_to_string(page).with_context(|| format!("cannot read {}", page.display()))?;
    let folder = page.with_extension("");
    fs::create_dir_all(&folder)?;
    let link = folder.file_name().unwrap_or_default().to_string_lossy();
    for (name, section) in sections(results, &folder, &link)? {
        let (open, close) = (format!("<!-- {name} -->\n"), format!("<!-- end of {name} -->"));
        let lacks = || format!("{} lacks the markers {} and {close}", page.display(), open.trim());
        let start = text.find(&open).with_context(lacks)? + open.len();
        let length = text[start..].find(&close).with_context(lacks)?;
        let place = start..start + length;
        text.replace_range(
            place.clone(),
            &keep_peers(&keep_measured(&section, &text[place.clone()]), &text[place]),
        );
    }
    write(page, &text)
}

/// `new`, but with `old`'s line for each target that was not measured this time.
fn keep_measured(new: &str, old: &str) -> String {
    let measure = |line: &str| line.split('|').nth(1).map(str::to_owned);
    let line = |line: &str| {
        let earlier = old.lines().find(|earlier| measure(earlier) == measure(line));
        format!("{}\n", earlier.filter(|_| line.contains(targets::NOT_MEASURED)).unwrap_or(line))
    };
    new.lines().map(line).collect()
}

/// `new`, with `old`'s lines for the schedulers that did not run this time.
fn keep_peers(new: &str, old: &str) -> String {
    // A line's cells before the scheduler's, and the scheduler.
    fn key(line: &str) -> Option<(&str, &str)> {
        let is_scheduler = |cell: &&str| {
            cell.split(" on ").next().is_some_and(|name| name.parse::<Contender>().is_ok())
        };
        let scheduler = line.strip_prefix("| ")?.split(" | ").find(is_scheduler)?;
        Some((line.split_once(&format!("| {scheduler} |"))?.0, scheduler))
    }
    let mut lines = Vec::from_iter(new.lines());
    let has_run = |name: &str| new.lines().filter_map(key).any(|(_, scheduler)| scheduler == name);
    for line in old.lines() {
        let Some((case, _)) = key(line).filter(|(_, scheduler)| !has_run(scheduler)) else {
            continue;
        };
        let is_alike = |other: &&str| {
            key(other).is_some_and(|key| key.0 == case)
                && other.matches('|').count() == line.matches('|').count()
        };
        if let Some(last) = lines.iter().rposition(is_alike) {
            lines.insert(last + 1, line);
        }
    }
    lines.join("\n") + "\n"
}

fn write(path: &Path, text: &str) -> Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}
