//! The whole lesson of a watch: each thread's finding, rules that give their tags, and admission's
//! verdict. Its JSON is the document of `--json`.

use serde::Serialize;

use super::history::Seen;
use super::lesson::{Finding, Headroom};
use super::rules::{self, Rule};
use super::{rhythm, table};
use crate::admission::{self, Assessment, Platform};
use crate::cpus::CpuSet;
use crate::time::Span;
use crate::workload::write_table;

/// With fewer jobs than this, the worst has probably not been seen.
const ENOUGH_JOBS: usize = 100;

#[derive(Debug, Serialize)]
pub struct Lesson {
    #[serde(rename = "watched_ns")]
    pub watched: Span,
    pub lost_events: u64,
    pub headroom: Headroom,
    pub threads: Vec<Finding>,
    pub rules: Vec<Rule>,
    /// On the tags that the rules give. `None` if no thread has a rhythm.
    pub admission: Option<Assessment>,
    pub cpus: CpuSet,
    pub warnings: Vec<String>,
}

impl Lesson {
    /// The rules are confined to `cgroup`.
    pub fn new(seen: &Seen, headroom: Headroom, platform: Platform, cgroup: Option<&str>) -> Self {
        let mut warnings = seen.warnings.clone();
        if seen.lost_events > 0 || !seen.holes.is_empty() {
            warnings.push(format!(
                "{} events were lost, and the jobs of those times are not counted; raise --buffer",
                seen.lost_events
            ));
        }
        let rhythms = rhythm::find(&seen.threads, &seen.holes);
        let finding = |(history, rhythm)| Finding::new(history, rhythm, seen, headroom);
        let threads: Vec<Finding> = seen.threads.iter().zip(rhythms).map(finding).collect();
        for (thread, history) in threads.iter().zip(&seen.threads) {
            let doubts = thread.doubts(seen.end_of(history), headroom);
            warnings.extend(doubts.iter().map(|doubt| format!("{thread} {doubt}")));
        }
        warnings.extend(common_doubts(&threads));
        let rules = rules::cover(&threads, cgroup);
        warnings.extend(rules.iter().flat_map(|rule| rule.remarks.clone()));
        let cpus = platform.cpus;
        let admission = (!rules.is_empty()).then(|| {
            let platform = Platform { cpus: CpuSet::first(cpus.len()), ..platform };
            admission::examine(&table::as_tagged(&threads, &rules, cpus), &platform).assessment
        });
        Self {
            watched: seen.during.end - seen.during.start,
            lost_events: seen.lost_events,
            headroom,
            threads,
            rules,
            admission,
            cpus,
            warnings,
        }
    }

    pub fn rules_file(&self) -> String {
        rules::file(&self.rules, &self.threads, self.watched, self.headroom)
    }

    pub fn table_file(&self) -> std::io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        write_table(&table::as_seen(&self.threads, self.cpus).tasks, &mut bytes).map(|()| bytes)
    }
}

/// Those that many threads share when a watch is short or the machine is busy. Each names the worst case.
fn common_doubts(threads: &[Finding]) -> impl Iterator<Item = String> {
    let rhythms = || threads.iter().filter_map(|it| Some((it, &it.learned.as_ref()?.rhythm)));
    let others = |all: usize| match all {
        1 => String::new(),
        _ => format!(" (the worst of {all} such threads)"),
    };
    let late = || rhythms().filter(|(_, rhythm)| rhythm.run_on_jobs > 0);
    let late = late().max_by_key(|(_, rhythm)| rhythm.run_on_jobs).map(|(thread, rhythm)| {
        format!(
            "{thread} ran on past its next release in {} of {} jobs{}, so its worst job may be several; if other work held it up, learn again on a quieter machine",
            rhythm.run_on_jobs, rhythm.jobs, others(late().count())
        )
    });
    let few = || rhythms().filter(|(_, rhythm)| rhythm.jobs < ENOUGH_JOBS);
    let few = few().min_by_key(|(_, rhythm)| rhythm.jobs).map(|(thread, rhythm)| {
        format!(
            "{thread} had only {} jobs{}, and its longest may not have been seen; watch for longer",
            rhythm.jobs,
            others(few().count())
        )
    });
    late.into_iter().chain(few)
}
