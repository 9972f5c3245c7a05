//! Reading a task's or a phase's policy, priority and `dl-*` keys.

use super::model::Class;
use super::value::Field;
use crate::error::BadInput;
use crate::tag::Tag;
use crate::time::Span;

/// A deadline class for which nothing has been reserved yet.
const UNRESERVED: Tag = Tag { wcet: Span::ZERO, deadline: Span::ZERO, period: Span::ZERO };

/// The class that a policy's name stands for, with its default priority.
pub fn named(policy: &Field) -> Result<Class, BadInput> {
    use Class::*;
    let classes = [Other(0), Batch(0), Idle, Fifo(10), RoundRobin(10), Deadline(UNRESERVED)];
    let name = policy.text()?;
    let unknown = || policy.wrong_type(&format!("one of {}", classes.map(Class::name).join(", ")));
    classes.into_iter().find(|class| class.name() == name).ok_or_else(unknown)
}

pub fn of_task(task: &Field, default: Class) -> Result<Class, BadInput> {
    match of_phase(task, default)? {
        Class::Deadline(tag) => with_old_keys(task, tag).map(Class::Deadline),
        class => Ok(class),
    }
}

/// A phase keeps the class in force, except for what it sets.
pub fn of_phase(phase: &Field, in_force: Class) -> Result<Class, BadInput> {
    let priority = |range, default| {
        phase.read("priority", |field| field.whole(range)).map(|set| set.unwrap_or(default))
    };
    Ok(match phase.read("policy", named)?.unwrap_or(in_force) {
        Class::Other(nice) => Class::Other(priority(-20..=19, nice)?),
        Class::Batch(nice) => Class::Batch(priority(-20..=19, nice)?),
        Class::Idle => Class::Idle,
        Class::Fifo(level) => Class::Fifo(priority(1..=99, level)?),
        Class::RoundRobin(level) => Class::RoundRobin(priority(1..=99, level)?),
        Class::Deadline(_) => match reservation(phase)? {
            UNRESERVED => Class::Deadline(in_force.tag().unwrap_or(UNRESERVED)),
            tag => Class::Deadline(tag),
        },
    })
}

fn reservation(field: &Field) -> Result<Tag, BadInput> {
    let wcet = field.read("dl-runtime", Field::micros)?.unwrap_or_default();
    let period = field.read("dl-period", Field::micros)?.unwrap_or(wcet);
    let deadline = field.read("dl-deadline", Field::micros)?.unwrap_or(period);
    Ok(Tag { wcet, deadline, period })
}

/// Whatever is still zero comes from the keys that were used before `dl-*`.
fn with_old_keys(task: &Field, tag: Tag) -> Result<Tag, BadInput> {
    let fill = |time, key, default| match time {
        Span::ZERO => task.read(key, Field::micros).map(|old| old.unwrap_or(default)),
        time => Ok(time),
    };
    let wcet = fill(tag.wcet, "runtime", Span::ZERO)?;
    let period = fill(tag.period, "period", wcet)?;
    Ok(Tag { wcet, period, deadline: fill(tag.deadline, "deadline", period)? })
}

/// Refuses a deadline class that lacks one of its three times.
pub fn check_reserved(class: Class, task: &Field) -> Result<(), BadInput> {
    let Some(Tag { wcet, deadline, period }) = class.tag() else { return Ok(()) };
    let times = [(wcet, "dl-runtime"), (period, "dl-period"), (deadline, "dl-deadline")];
    let Some((_, key)) = times.into_iter().find(|&(time, _)| time == Span::ZERO) else {
        return Ok(());
    };
    let old = if task.get("exec").is_some() { " (rt-app no longer reads \"exec\")" } else { "" };
    Err(task.error(format_args!(
        "is a SCHED_DEADLINE task with no \"{key}\" above zero{old}; add one, in microseconds"
    )))
}
