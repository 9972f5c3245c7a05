//! SimSo's configuration files, as rows of a table.

use itertools::Itertools;

use super::rows::Row;
use super::sheet::Sheet;
use super::write::{guarded, reference};
use super::xml::{Document, Element};
use crate::error::BadInput;
use crate::time::Span;
use crate::workload::limits::{MAX_TASKS, MAX_TIME};
use crate::workload::remarks::{at_line, excerpt};

const TITLES: [&str; 6] = ["name", "release", "wcet", "deadline", "period", "follows"];
const DEFAULT_CYCLES_PER_MS: f64 = 1e6;
/// Each activation repeats its task's name and times.
const MAX_BYTES: usize = 256 * MAX_TASKS;

#[derive(PartialEq)]
enum Kind {
    Periodic,
    /// It has one job at each of a list of dates.
    Sporadic,
    /// It has a job whenever one of another task ends.
    Follower,
}

fn kind(task: &Element) -> Kind {
    match (task.get("task_type"), task.get("periodic")) {
        ("Sporadic", _) => Kind::Sporadic,
        ("APeriodic", _) | ("", "no") => Kind::Follower,
        _ => Kind::Periodic,
    }
}

fn dates(task: &Element) -> impl Iterator<Item = &str> {
    task.get("list_activation_dates").split(',').filter(|date| !date.trim().is_empty())
}

pub(super) fn sheet(document: &Document) -> Result<Sheet, BadInput> {
    let titles = Row::new(document.tasks[0].line, TITLES);
    let mut sheet = Sheet { titles, unit: Some(Span::millis(1)), ..Sheet::default() };
    let followed = document.tasks.iter().filter(|task| !task.get("followed_by").is_empty());
    let leaders = followed.into_group_map_by(|task| task.get("followed_by"));
    let mut bytes = 0;
    for task in &document.tasks {
        let repeated = task.attributes.iter().filter(|(key, _)| key != "list_activation_dates");
        let each = repeated.map(|(_, value)| value.len()).max().unwrap_or(0);
        bytes += each * dates(task).count();
        if bytes > MAX_BYTES || sheet.rows.len() + dates(task).count() > MAX_TASKS {
            return Err(at_line(
                task.line,
                format!(
                    "the file has more than the limit of {MAX_TASKS} jobs, or their names are very long; shorten it"
                ),
            ));
        }
        add(task, leaders.get(task.get("id")).map_or(&[], Vec::as_slice), &mut sheet);
    }
    document.settings.iter().try_for_each(|element| heed(element, &mut sheet))?;
    Ok(sheet)
}

fn add(task: &Element, leaders: &[&Element], sheet: &mut Sheet) {
    let (line, name, shown) = (task.line, task.get("name"), excerpt(task.get("name")));
    let row = |name: &str, release, period, follows: &str| {
        let cells = [name, release, task.get("WCET"), task.get("deadline"), period, follows];
        Row::new(line, cells)
    };
    let own_name = guarded(name);
    let has_one_row =
        |leader: &Element| kind(leader) != Kind::Sporadic || dates(leader).count() == 1;
    match (kind(task), leaders) {
        (Kind::Follower, [leader]) if has_one_row(leader) => {
            sheet.rows.push(row(&own_name, "", "", &reference(leader.get("name"))));
            let remark =
                "counts from the release of the head of its chain, and in SimSo from its own";
            return sheet.warnings.add(line, format_args!("the deadline of '{shown}' {remark}"));
        }
        (Kind::Periodic, _) => {
            sheet.rows.push(row(&own_name, task.get("activationDate"), task.get("period"), ""));
        }
        (Kind::Sporadic, _) if dates(task).count() == 1 => {
            sheet.rows.extend(dates(task).map(|date| row(&own_name, date, "", "")));
        }
        (Kind::Sporadic, _) if dates(task).next().is_some() => {
            let job = |(index, date)| row(&guarded(&format!("{name}-{index}")), date, "", "");
            sheet.rows.extend(dates(task).enumerate().map(job));
        }
        (_, []) => {
            sheet.warnings.add(line, format_args!("'{shown}' is never activated, and left out"))
        }
        _ => {}
    }
    if !leaders.is_empty() {
        sheet.unmodelled.add(line, format_args!("the jobs of '{shown}' that follow other tasks'"));
    }
}

/// Takes the duration, and notes what else would change SimSo's own result.
fn heed(element: &Element, sheet: &mut Sheet) -> Result<(), BadInput> {
    let number = |name| element.get(name).parse::<f64>().ok();
    for (name, value) in &element.attributes {
        let plain = match name.as_str() {
            "speed" => 1.0,
            name if name.contains("overhead") => 0.0,
            _ => continue,
        };
        if number(name) != Some(plain) {
            let (name, value) = (excerpt(name), excerpt(value));
            sheet.unmodelled.add(element.line, format_args!("{name}=\"{value}\""));
        }
    }
    if element.name == "simulation" {
        if !["", "wcet"].contains(&element.get("etm")) {
            let model = excerpt(element.get("etm"));
            let remark = format!("etm=\"{model}\" is ignored, and each job takes its WCET");
            sheet.warnings.add(element.line, remark);
        }
        let cycles_per_ms = number("cycles_per_ms").unwrap_or(DEFAULT_CYCLES_PER_MS);
        let duration = number("duration").map(|cycles| Span((cycles * 1e6 / cycles_per_ms) as i64));
        if duration > Some(MAX_TIME) {
            return Err(at_line(
                element.line,
                "the duration is beyond the limit of 30 days; lower it",
            ));
        }
        sheet.duration = duration.filter(|&duration| duration > Span::ZERO);
    }
    Ok(())
}
