//! From TOML to rules, keeping the place of each mistake.

use std::ops::Range;

use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use toml::{Spanned, Value};

use super::MAX_RULES;
use super::rule::{Condition, Rule};
use super::users::Users;
use crate::tag::{Tag, Wishes, parse_allowance};
use crate::time::Span;

const VERSION: i64 = 1;
const MAX_PATTERN_BYTES: usize = 4096;

#[derive(Debug)]
pub struct Mistake {
    offset: usize,
    pub cause: String,
}

/// Read first, so that a newer file is refused for its version and not for its new keys.
#[derive(Deserialize)]
struct Header {
    version: Option<Spanned<Value>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "version")]
    _version: IgnoredAny,
    #[serde(default)]
    rule: Vec<Spanned<Entry>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a rule, which begins with the line [[rule]]")]
struct Entry {
    name: Option<Spanned<Value>>,
    executable: Option<Spanned<Value>>,
    cgroup: Option<Spanned<Value>>,
    user: Option<Spanned<Value>>,
    priority: Option<Spanned<Value>>,
    wcet: Option<Spanned<Value>>,
    deadline: Option<Spanned<Value>>,
    period: Option<Spanned<Value>>,
    allowance: Option<Spanned<Value>>,
    guarantee: Option<Spanned<Value>>,
    trusted: Option<Spanned<Value>>,
    adopt: Option<Spanned<Value>>,
}

impl Mistake {
    fn new(place: Range<usize>, cause: impl ToString) -> Self {
        Self { offset: place.start, cause: cause.to_string() }
    }

    pub fn line(&self, text: &str) -> usize {
        1 + text.bytes().take(self.offset).filter(|&byte| byte == b'\n').count()
    }
}

pub fn rules(text: &str) -> Result<Vec<Rule>, Mistake> {
    check_version(from_toml(text)?)?;
    let entries = from_toml::<File>(text)?.rule;
    if let Some(extra) = entries.get(MAX_RULES) {
        let cause = format!("there are more than {MAX_RULES} rules; join some with wildcards");
        return Err(Mistake::new(extra.span(), cause));
    }
    let breaks = Vec::from_iter(text.match_indices('\n').map(|(offset, _)| offset));
    let line = |place: Range<usize>| 1 + breaks.partition_point(|&offset| offset < place.start);
    entries.iter().map(|entry| entry.get_ref().rule(entry.span(), line(entry.span()))).collect()
}

fn from_toml<T: DeserializeOwned>(text: &str) -> Result<T, Mistake> {
    toml::from_str(text).map_err(|error| {
        let cause = match error.message().trim() {
            "invalid type: map, expected a sequence" => "write [[rule]], with two brackets",
            cause => cause,
        };
        let mut mistake = Mistake::new(error.span().unwrap_or_default(), cause);
        let line = text.lines().nth(mistake.line(text) - 1).unwrap_or_default();
        if let Some(odd) = line.chars().find(|&c| is_typographic(c)) {
            let code = u32::from(odd);
            mistake.cause +=
                &format!("; retype the line, whose U+{code:04X} is no plain space or quote");
        }
        mistake
    })
}

/// Web pages and word processors put these in, and they look right.
fn is_typographic(c: char) -> bool {
    (c.is_whitespace() && !c.is_ascii()) || matches!(c, '\u{200b}' | '\u{2018}'..='\u{201f}')
}

fn check_version(header: Header) -> Result<(), Mistake> {
    let Some(version) = header.version else {
        let cause = format!("the file gives no version; begin it with `version = {VERSION}`");
        return Err(Mistake::new(0..0, cause));
    };
    let cause = match version.get_ref().as_integer() {
        Some(VERSION) => return Ok(()),
        Some(newer) if newer > VERSION => {
            format!("version {newer} is newer than this scx_llzl reads ({VERSION}); upgrade it")
        }
        _ => format!("this is no version; write `version = {VERSION}`"),
    };
    Err(Mistake::new(version.span(), cause))
}

impl Entry {
    fn rule(&self, place: Range<usize>, line: usize) -> Result<Rule, Mistake> {
        // The name comes first, because it alone costs no read of /proc.
        let conditions = [
            condition(&self.name, Condition::name)?,
            condition(&self.executable, Condition::executable)?,
            condition(&self.cgroup, Condition::cgroup)?,
            condition(&self.priority, Condition::priority)?,
        ];
        let users = condition(&self.user, Users::named)?.unwrap_or(Users::Unnamed);
        if conditions[..3].iter().all(Option::is_none) {
            let cause = "this rule names no threads; give it a name, an executable or a cgroup";
            return Err(Mistake::new(place, cause));
        }
        let wishes = Wishes {
            allowance: read(&self.allowance, |text| parse_allowance(text).map_err(|it| it.0))?,
            guarantee: switch(&self.guarantee)?,
            trusted: switch(&self.trusted)?,
            adopt: switch(&self.adopt)?,
            ..Wishes::default()
        };
        if let [.., Some(Condition::Priority(range))] = &conditions
            && *range.start() > 0
            && !wishes.adopt
        {
            let cause = "this rule matches only SCHED_FIFO and SCHED_RR threads, and each would be refused; add the line adopt = true";
            return Err(Mistake::new(place, cause));
        }
        let conditions = conditions.into_iter().flatten().collect();
        Ok(Rule { line, conditions, users, tag: self.tag(place)?, wishes })
    }

    fn tag(&self, place: Range<usize>) -> Result<Tag, Mistake> {
        let required = |value, key| {
            let cause = || format!("this rule has no {key}; add a line like {key} = \"5ms\"");
            time(value)?.ok_or_else(|| Mistake::new(place.clone(), cause()))
        };
        let (wcet, deadline) =
            (required(&self.wcet, "wcet")?, required(&self.deadline, "deadline")?);
        Tag::new(wcet, deadline, time(&self.period)?).map_err(|cause| Mistake::new(place, cause))
    }
}

fn condition<T>(
    value: &Option<Spanned<Value>>,
    make: fn(&str) -> Result<T, String>,
) -> Result<Option<T>, Mistake> {
    read(value, |pattern| match pattern.len() {
        0 => Err("this is empty; write a pattern, or remove the line".into()),
        1..=MAX_PATTERN_BYTES => make(pattern),
        _ => Err(format!("this is longer than {MAX_PATTERN_BYTES} bytes; shorten it")),
    })
}

fn time(value: &Option<Spanned<Value>>) -> Result<Option<Span>, Mistake> {
    read(value, |text| text.parse::<Span>().map_err(|cause| cause.0))
}

fn switch(value: &Option<Spanned<Value>>) -> Result<bool, Mistake> {
    let Some(value) = value else { return Ok(false) };
    let wrong = || Mistake::new(value.span(), "write true or false, without quotes");
    value.get_ref().as_bool().ok_or_else(wrong)
}

/// A number is read as its text, so that `wcet = 5` is told that it has no unit.
fn read<T>(
    value: &Option<Spanned<Value>>,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<Option<T>, Mistake> {
    let Some(value) = value else { return Ok(None) };
    let parsed = match value.get_ref() {
        Value::String(text) => parse(text),
        number @ (Value::Integer(_) | Value::Float(_)) => parse(&number.to_string()),
        other => Err(format!("expected one value in quotes, not this {}", other.type_str())),
    };
    parsed.map(Some).map_err(|cause| Mistake::new(value.span(), cause))
}
