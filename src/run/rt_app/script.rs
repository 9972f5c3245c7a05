//! The copy of a workload that rt-app is given: strict JSON, which version 1.0 reads rightly.

use std::fmt::Display;

use serde_json::json;

use super::plan::Member;
use crate::time::Span;
use crate::workload::rt_app::{Class, Event, Phase, Program, Timer};

/// The start of each log's name. rt-app runs in the folder that holds them.
pub const LOG_BASE: &str = "log";
/// The most phases that one thread's loops are written out as.
const MOST_UNROLLED: usize = 1_000;

pub struct Script<'a> {
    /// Each thread, with the class that it asks for.
    pub threads: Vec<(&'a Member, Class)>,
    /// Added to every thread's delay.
    pub lead: Span,
    /// When rt-app stops if nobody stops it. With `None`, it stops when its threads have ended.
    pub limit: Option<Span>,
    pub calibration: i64,
    pub lock_pages: bool,
    pub pi_enabled: bool,
    pub mem_buffer_size: Option<i64>,
}

impl Script<'_> {
    pub fn to_json(&self) -> String {
        let global = json!({
            "duration": self.limit.map_or(-1, |limit| limit.0 / Span::secs(1).0 + 1),
            "calibration": self.calibration,
            "logdir": ".",
            "log_basename": LOG_BASE,
            "lock_pages": self.lock_pages,
            "pi_enabled": self.pi_enabled,
            "mem_buffer_size": self.mem_buffer_size.unwrap_or(4 << 20),
        });
        let task = |&(one, class): &(&Member, Class)| member(&one.key, self.task(one, class));
        let tasks = object(self.threads.iter().map(task));
        object([member("global", global), member("tasks", tasks)])
    }

    fn task(&self, thread: &Member, class: Class) -> String {
        let program = &thread.program;
        let parked = self.limit.and_then(|_| parked(program));
        let (loops, phases) = match &parked {
            Some(phases) => (Some(1), phases),
            None => (program.loops, &program.phases),
        };
        let mut members = vec![
            member("policy", json!(class.name())),
            member("delay", micros(self.lead + program.delay)),
            member("loop", loops.unwrap_or(-1)),
        ];
        match class {
            Class::Deadline(tag) => members.extend([
                member("dl-runtime", micros(tag.wcet)),
                member("dl-deadline", micros(tag.deadline)),
                member("dl-period", micros(tag.period)),
            ]),
            Class::Other(level) | Class::Fifo(level) | Class::RoundRobin(level) => {
                members.push(member("priority", level));
            }
            Class::Batch(_) | Class::Idle => {}
        }
        let mut timers = Vec::new();
        let numbered = |(index, one)| member(&format!("p{index}"), phase(one, &mut timers));
        members.push(member("phases", object(phases.iter().enumerate().map(numbered))));
        object(members)
    }
}

/// The phases of a thread that ends, written out, and then one in which it waits for the stop.
/// The kernel's counters of a thread vanish with it.
fn parked(program: &Program) -> Option<Vec<Phase>> {
    program.end()?;
    let rounds = program.loops?;
    let mut phases = match &program.phases[..] {
        [only] => {
            let loops = only.loops?.checked_mul(rounds).filter(|&all| all <= i32::MAX.into())?;
            vec![Phase { loops: Some(loops), ..only.clone() }]
        }
        // rt-app takes each mention of a barrier for one more thread that will reach it.
        _ if rounds > 1 && program.uses("barrier") => return None,
        all if rounds > 1 && all.len() * rounds as usize > MOST_UNROLLED => return None,
        all => all.iter().cycle().take(all.len() * rounds as usize).cloned().collect(),
    };
    let events = vec![Event::Named("suspend", "scx_llzl: finished".into())];
    phases.push(Phase { loops: None, events, ..phases.last()?.clone() });
    Some(phases)
}

fn phase<'a>(phase: &'a Phase, timers: &mut Vec<&'a str>) -> String {
    let mut members = vec![member("loop", phase.loops.unwrap_or(-1))];
    members.extend(phase.cpus.map(|cpus| member("cpus", json!(Vec::from_iter(cpus.iter())))));
    for (index, event) in phase.events.iter().enumerate() {
        let value = match event {
            Event::Timed(_, time) => json!(micros(*time)),
            Event::Timer(timer) => json!({
                "ref": timer_name(timer, timers),
                "period": micros(timer.period),
                "mode": if timer.absolute { "absolute" } else { "relative" },
            }),
            Event::Bytes(_, count) => json!(count),
            Event::Condition(_, name, mutex) => json!({"ref": name, "mutex": mutex}),
            Event::Named(_, name) => json!(name),
            Event::Yield | Event::MemRun => json!(""),
        };
        members.push(member(&format!("{}{index}", event.word()), value));
    }
    object(members)
}

/// Version 1.0 cuts a long unique name short, and then threads share the timer.
fn timer_name<'a>(timer: &'a Timer, seen: &mut Vec<&'a str>) -> String {
    if !timer.is_unique() {
        return timer.name.clone();
    }
    let number = seen.iter().position(|name| *name == timer.name).unwrap_or_else(|| {
        seen.push(&timer.name);
        seen.len() - 1
    });
    format!("unique{number}")
}

fn micros(span: Span) -> i64 {
    span.0 / 1000
}

fn member(key: &str, value: impl Display) -> String {
    format!("{}: {value}", json!(key))
}

/// The order of an object's keys is the order of events, and serde_json would sort them.
fn object(members: impl IntoIterator<Item = String>) -> String {
    format!("{{{}}}\n", Vec::from_iter(members).join(", "))
}
