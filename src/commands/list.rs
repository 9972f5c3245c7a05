//! `list`: the tagged threads and their live counts.

use std::io::{self, Write};
use std::process::ExitCode;

use serde::Serialize;

use crate::runtime::control::{self, Details, Guarantee, TaggedThread};
use crate::text::table;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Listing {
    tasks: Vec<Details>,
}

impl Args {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let mut tasks = control::list_details()?;
        tasks.sort_by_key(|details| details.thread.tid);
        let text = if self.json {
            serde_json::to_string(&Listing { tasks })? + "\n"
        } else {
            text(&tasks)
        };
        io::stdout().write_all(text.as_bytes())?;
        Ok(ExitCode::SUCCESS)
    }
}

fn text(threads: &[Details]) -> String {
    if threads.is_empty() {
        return "no thread is tagged\n".into();
    }
    let header = [
        "tid",
        "name",
        "cpus",
        "wcet",
        "deadline",
        "period",
        "jobs",
        "missed",
        "overruns",
        "preemptions",
        "allowance",
        "guaranteed",
        "class",
    ];
    let has_classes = threads.iter().any(|details| class(details).is_some());
    table(
        &header[..header.len() - usize::from(!has_classes)],
        3,
        &threads.iter().map(row).collect::<Vec<_>>(),
    )
}

fn class(details: &Details) -> Option<String> {
    let left = details.higher_class.map(|class| format!("left for {class}"));
    left.or(details.adopted_from.map(|class| format!("adopted from {class}")))
}

fn row(details: &Details) -> Vec<String> {
    let thread = &details.thread;
    let allowance = details.allowance.map_or("-".into(), |allowance| allowance.to_string());
    let guaranteed = match details.guarantee {
        Guarantee::None => "no",
        Guarantee::Pending => "pending",
        Guarantee::InForce => "yes",
    };
    let TaggedThread { tid, name, tag, cpus, .. } = thread;
    let times = [tag.wcet, tag.deadline, tag.period].map(|time| time.to_string());
    let counts = [thread.jobs, thread.missed, thread.overruns, thread.preemptions];
    let who = [tid.to_string(), name.clone(), cpus.to_string()];
    let terms = [allowance, guaranteed.into(), class(details).unwrap_or("-".into())];
    [&who[..], &times, &counts.map(|count| count.to_string()), &terms].concat()
}
