//! `list`: the tagged threads and their live counts.

use std::collections::BTreeMap;
use std::io::{self, Write};

use crate::runtime::control::{self, Guarantee, TaggedThread};
use crate::text::{table, write_json};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let tasks = control::list()?;
        match self.json {
            true => write_json(&mut io::stdout(), &BTreeMap::from([("tasks", tasks)]))?,
            false => io::stdout().write_all(text(&tasks).as_bytes())?,
        }
        Ok(())
    }
}

fn text(threads: &[TaggedThread]) -> String {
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
    let has_classes = threads.iter().any(|thread| class(thread).is_some());
    let header = &header[..header.len() - usize::from(!has_classes)];
    let footnote = threads.iter().find_map(|thread| thread.missed.footnote());
    table(header, 3, &threads.iter().map(row).collect::<Vec<_>>())
        + &footnote.map(|text| format!("{text}\n")).unwrap_or_default()
}

fn class(thread: &TaggedThread) -> Option<String> {
    let left = thread.higher_class.map(|class| format!("left for {class}"));
    left.or(thread.adopted_from.map(|class| format!("adopted from {class}")))
}

fn row(thread: &TaggedThread) -> Vec<String> {
    let allowance = thread.allowance.map_or("-".into(), |allowance| allowance.to_string());
    let guaranteed = match thread.guarantee {
        Guarantee::None => "no",
        Guarantee::Pending => "pending",
        Guarantee::InForce => "yes",
    };
    let TaggedThread { tid, name, tag, cpus, .. } = thread;
    let times = [tag.wcet, tag.deadline, tag.period].map(|time| time.to_string());
    let TaggedThread { jobs, missed, overruns, preemptions, .. } = thread;
    let counts: [&dyn ToString; 4] = [jobs, missed, overruns, preemptions];
    let who = [tid.to_string(), name.clone(), cpus.to_string()];
    let terms = [allowance, guaranteed.into(), class(thread).unwrap_or("-".into())];
    [&who[..], &times, &counts.map(|count| count.to_string()), &terms].concat()
}
