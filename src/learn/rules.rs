//! Rules for `--config` that match the same threads next time, and their file.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use serde::Serialize;

use super::lesson::{Finding, Headroom};
use super::rhythm::roundest;
use crate::rules::MAX_RULES;
use crate::tag::{Tag, Tid};
use crate::text::printable;
use crate::time::Span;

#[derive(Debug, Serialize)]
pub struct Rule {
    /// A pattern.
    pub name: String,
    pub executable: Option<String>,
    pub cgroup: Option<String>,
    /// `None` if it could not be seen.
    pub user: Option<String>,
    /// Only where it tells its threads from others of the same name.
    pub priority: Option<String>,
    /// Such a rule also gives no allowance: its threads are used to starting at once, and their true
    /// deadlines may be well short of their periods.
    pub adopt: bool,
    #[serde(flatten)]
    pub tag: Tag,
    /// False if the scheduler would refuse the file for it. It is then written as a comment.
    pub valid: bool,
    /// Every watched thread that it matches, with a rhythm or not.
    pub tids: Vec<Tid>,
    /// The same threads, as indices.
    #[serde(skip)]
    pub members: Vec<usize>,
    #[serde(skip)]
    pub remarks: Vec<String>,
}

/// One rule for each name and priority that has a rhythm in each program of each user, in the order in which they must stand.
pub fn cover(threads: &[Finding], cgroup: Option<&str>) -> Vec<Rule> {
    let executable = |index: usize| threads[index].facts.as_ref()?.executable.as_deref();
    let has_rhythm = |&index: &usize| threads[index].learned.is_some();
    let mut by_name = BTreeMap::<String, Vec<usize>>::new();
    // A thread that we never saw in /proc was gone in a moment.
    for index in (0..threads.len()).filter(|it| has_rhythm(it) || executable(*it).is_some()) {
        by_name.entry(pattern(&threads[index])).or_default().push(index);
    }
    let mut rules = Vec::new();
    for (name, mut named) in by_name {
        let all_known = named.iter().all(|&index| executable(index).is_some());
        let program = |index: usize| executable(index).filter(|_| all_known);
        let priority = |index: usize| threads[index].priority();
        let seen_user = |index: usize| threads[index].facts.as_ref()?.user.as_deref();
        let likely_user = named.iter().find_map(|&index| seen_user(index));
        let user = |index: usize| seen_user(index).or(likely_user);
        named.sort_by_key(|&index| (program(index), user(index), priority(index)));
        for namesakes in named.chunk_by(|&a, &b| (program(a), user(a)) == (program(b), user(b))) {
            let all = BTreeSet::from_iter(namesakes.iter().map(|&index| priority(index)));
            for members in namesakes.chunk_by(|&a, &b| priority(a) == priority(b)) {
                rules.extend(Rule::new(&name, members, threads).map(|rule| Rule {
                    executable: program(members[0]).map(Into::into),
                    cgroup: cgroup.map(Into::into),
                    user: user(members[0]).map(Into::into),
                    priority: telling(priority(members[0]), &all),
                    ..rule
                }));
            }
        }
    }
    // The first rule that matches wins, so the wider patterns come last.
    rules.sort_by_key(|rule| (rule.name == "*", rule.name.contains('*'), rule.name.contains('?')));
    for rule in rules.iter_mut().skip(MAX_RULES) {
        rule.valid = false;
        rule.remarks
            .push(format!("the rule for '{}' is beyond the limit of {MAX_RULES}", rule.name));
    }
    rules
}

/// The widest condition that tells one priority from the others of `all`, since the next run may differ.
fn telling(priority: u32, all: &BTreeSet<u32>) -> Option<String> {
    match all.len() {
        1 => None,
        2 if priority > 0 && all.contains(&0) => Some("1-99".into()),
        _ => Some(priority.to_string()),
    }
}

/// Matches the thread's name, whatever ids the next run puts in it.
fn pattern(thread: &Finding) -> String {
    let mut pattern = thread.name.replace(['*', char::REPLACEMENT_CHARACTER], "?");
    let ids = [Some(thread.tid), thread.facts.as_ref().map(|facts| facts.pid)];
    for id in ids.into_iter().flatten().filter(|&id| id >= 100) {
        pattern = pattern.replace(&id.to_string(), "*");
    }
    if pattern.is_empty() { "*".into() } else { pattern }
}

impl Rule {
    /// `None` if no member has a rhythm.
    fn new(name: &str, members: &[usize], threads: &[Finding]) -> Option<Self> {
        let found = || members.iter().map(|&index| &threads[index]);
        let tags: Vec<Tag> =
            found().filter_map(|it| Some(it.learned.as_ref()?.suggested)).collect();
        let deadline = tags.iter().map(|tag| tag.deadline).min()?;
        let period = tags.iter().map(|tag| tag.period).min()?;
        let mut wcet = tags.iter().map(|tag| tag.wcet).max()?;
        let mut remarks = Vec::new();
        let mut remark = |text: String| remarks.push(format!("the rule for '{name}' {text}"));
        if tags.iter().any(|tag| tag.period > period + period / 100) {
            // An overrun goes on in the next period, so a slower thread's job can be spread over several.
            let spread = |tag: &Tag| {
                let share = tag.wcet / (tag.deadline.0 / period.0).max(1);
                roundest(share, share + share / 50)
            };
            let mut how = "has the shortest period and the longest WCET";
            if wcet > deadline {
                wcet = tags.iter().map(spread).max()?;
                how = "spreads the slower ones' jobs over several periods, as overruns";
            }
            remark(format!(
                "covers threads with different periods, and {how}; give them names of their own"
            ));
        }
        if members.len() > tags.len() {
            remark(format!(
                "also matches {} with no rhythm, each of which gets a whole tag; give them names of their own",
                count(members.len() - tags.len(), "thread")
            ));
        }
        let tag = Tag { wcet, deadline, period };
        if let Err(cause) = tag.check() {
            remark(format!("is commented out: {cause}"));
        }
        Some(Self {
            name: name.into(),
            executable: None,
            cgroup: None,
            user: None,
            priority: None,
            adopt: found().any(|thread| thread.priority() > 0),
            tag,
            valid: tag.check().is_ok(),
            tids: found().map(|thread| thread.tid).collect(),
            members: members.to_vec(),
            remarks,
        })
    }

    /// With their values in TOML.
    fn keys(&self) -> impl Iterator<Item = (&str, String)> {
        let Tag { wcet, deadline, period } = self.tag;
        let keys = [
            ("name", Some(self.name.clone())),
            ("executable", self.executable.clone()),
            ("cgroup", self.cgroup.clone()),
            ("user", self.user.clone()),
            ("priority", self.priority.clone()),
            ("wcet", Some(exact(wcet))),
            ("deadline", Some(exact(deadline))),
            ("period", Some(exact(period))),
        ];
        let texts = keys.into_iter().filter_map(|(key, value)| Some((key, quoted(&value?))));
        let adoption = [("allowance", "0"), ("adopt", "true")].into_iter().filter(|_| self.adopt);
        texts.chain(adoption.map(|(key, value)| (key, value.into())))
    }
}

pub fn file(rules: &[Rule], threads: &[Finding], watched: Span, headroom: Headroom) -> String {
    /// How many of a rule's threads are described above it.
    const DESCRIBED: usize = 4;
    let mut text = format!(
        "# From `scx_llzl learn`, which watched for {watched}.\n# Each WCET is {headroom}.\nversion = 1\n"
    );
    for rule in rules {
        let threads = rule.members.iter().map(|&index| &threads[index]);
        let described = threads.filter_map(|thread| {
            let rhythm = &thread.learned.as_ref()?.rhythm;
            let class = thread.facts.as_ref().map_or(String::new(), |it| it.class_name() + ", ");
            Some(format!("{thread}: {class}{} jobs, the worst {}", rhythm.jobs, rhythm.work.max))
        });
        text.push('\n');
        for comment in described.take(DESCRIBED).chain(rule.remarks.iter().cloned()) {
            let _ = writeln!(text, "# {}", printable(&comment));
        }
        let mark = if rule.valid { "" } else { "#" };
        let _ = writeln!(text, "{mark}[[rule]]");
        for (key, value) in rule.keys() {
            let _ = writeln!(text, "{mark}{key} = {value}");
        }
    }
    text
}

/// A TOML string on one line. JSON's escapes are TOML's too, but TOML allows no bare DEL.
fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string().replace('\x7f', "\\u007f")
}

/// As it is usually shown, unless that would round it.
fn exact(span: Span) -> String {
    Some(span.to_string())
        .filter(|text| text.parse() == Ok(span))
        .unwrap_or(format!("{}ns", span.0))
}

/// `1 thread` or `2 threads`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
