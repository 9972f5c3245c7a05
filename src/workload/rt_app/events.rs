//! Reading a phase's events. A key is an event if it begins with an event's word: `run1`.

use super::model::{Event, Timer};
use super::value::Field;
use crate::error::BadInput;

/// A word stands before any other with which it begins.
const WORDS: [&str; 20] = [
    "runtime", "run", "sleep", "timer", "yield", "memrun", "mem", "iorun", "lock", "unlock",
    "wait", "sync", "signal", "broad", "barrier", "suspend", "resume", "fork", "sem_post",
    "sem_wait",
];

pub fn word_of(key: &str) -> Option<&'static str> {
    WORDS.into_iter().find(|word| key.starts_with(word))
}

pub fn read(phase: &Field, task: &str) -> Result<Vec<Event>, BadInput> {
    let events =
        phase.members()?.iter().filter_map(|field| Some(event(word_of(&field.key)?, field, task)));
    events.collect()
}

fn event(word: &'static str, field: &Field, task: &str) -> Result<Event, BadInput> {
    Ok(match word {
        "run" | "runtime" | "sleep" => Event::Timed(word, field.micros()?),
        "timer" => Event::Timer(timer(field.object()?)?),
        "yield" => Event::Yield,
        "mem" | "iorun" => Event::Bytes(word, field.counting(" of bytes", 0..=i32::MAX.into())?),
        "memrun" => field.object().map(|_| Event::MemRun)?,
        "wait" | "sync" => {
            Event::Condition(word, name(field.object()?, "ref")?, name(field, "mutex")?)
        }
        "suspend" if field.text().unwrap_or_default().is_empty() => Event::Named(word, task.into()),
        _ => Event::Named(word, field.name()?),
    })
}

fn timer(field: &Field) -> Result<Timer, BadInput> {
    let mode = field.read("mode", Field::text)?;
    Ok(Timer {
        name: name(field, "ref")?,
        period: field.read("period", Field::micros)?.unwrap_or_default(),
        absolute: mode.is_some_and(|mode| mode.starts_with("absolute")),
    })
}

/// Events that name nothing all share one resource.
fn name(event: &Field, key: &str) -> Result<String, BadInput> {
    Ok(event.read(key, Field::name)?.unwrap_or_else(|| "unknown".into()))
}
