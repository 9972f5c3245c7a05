//! Reading the parsed JSON by the rules of rt-app's newest version.

use super::model::{Class, File, Phase, Program};
use super::value::{Data, Field};
use super::{class, events};
use crate::cpus::{CpuSet, MAX_CPUS};
use crate::error::BadInput;
use crate::time::Span;
use crate::workload::limits::{MAX_THREADS, MAX_TIME, MAX_VALUES};
use crate::workload::remarks::{Remarks, at_line, excerpt};

const NEWER_SETTINGS: [&str; 4] = ["util_min", "util_max", "taskgroup", "nodes_membind"];
const PHASE_KEYS: [&str; 7] =
    ["loop", "cpus", "policy", "priority", "dl-runtime", "dl-period", "dl-deadline"];
const TASK_KEYS: [&str; 6] = ["instance", "delay", "phases", "runtime", "period", "deadline"];

pub fn file(root: &Field, warnings: &mut Remarks) -> Result<File, BadInput> {
    let Some(tasks) = root.get("tasks") else {
        let cause = "there is no \"tasks\"; an rt-app file is {\"tasks\": {\"NAME\": {...}}}";
        return Err(at_line(root.line, cause));
    };
    let nothing = Field { key: "".into(), line: root.line, data: Data::Null };
    let global = root.read("global", Field::object)?.unwrap_or(&nothing);
    let default = global.read("default_policy", class::named)?.unwrap_or(Class::Other(0));
    let size = |field: &Field| field.counting(" of bytes", 1..=i32::MAX.into());
    Ok(File {
        duration: global.read("duration", duration)?.flatten(),
        calibration: global.read("calibration", calibration)?.flatten(),
        lock_pages: global.read("lock_pages", Field::flag)?.unwrap_or(true),
        pi_enabled: global.read("pi_enabled", Field::flag)?.unwrap_or(false),
        io_device: global.read("io_device", Field::text)?.map(String::from),
        mem_buffer_size: global.read("mem_buffer_size", size)?,
        tasks: programs(tasks, default, warnings)?,
    })
}

fn duration(field: &Field) -> Result<Option<Span>, BadInput> {
    let seconds = field.counting(" of seconds", -1..=MAX_TIME.0 / Span::secs(1).0)?;
    Ok((seconds > 0).then(|| Span::secs(seconds)))
}

fn calibration(field: &Field) -> Result<Option<i64>, BadInput> {
    match field.text() {
        Ok(cpu) if cpu.starts_with("CPU") => Ok(None),
        Ok(_) => Err(field.wrong_type("a number of nanoseconds, or a CPU such as \"CPU0\"")),
        Err(_) => {
            let nanos = field.counting(" of nanoseconds", 0..=i32::MAX.into())?;
            Ok((nanos > 0).then_some(nanos))
        }
    }
}

fn programs(
    tasks: &Field,
    default: Class,
    warnings: &mut Remarks,
) -> Result<Vec<Program>, BadInput> {
    // An old file is often wrong throughout. That a deadline task has no runtime matters most.
    for task in tasks.members()?.iter().filter(|task| task.get("phases").is_none()) {
        class::check_reserved(class::of_task(task.object()?, default)?, task)?;
    }
    let (mut programs, mut threads, mut events) = (Vec::new(), 0, 0);
    for task in tasks.members()? {
        let program = program(task.object()?, default, warnings)?;
        threads += program.instances;
        events += program.instances * program.events().count();
        for (count, most, what) in
            [(threads, MAX_THREADS, "threads"), (events, MAX_VALUES, "events")]
        {
            if count > most {
                let excess = format!("takes the file beyond the limit of {most} {what}; use fewer");
                return Err(task.error(excess));
            }
        }
        programs.push(program);
    }
    if threads == 0 {
        return Err(tasks.error("starts no thread; add a task"));
    }
    Ok(programs)
}

fn program(task: &Field, default: Class, warnings: &mut Remarks) -> Result<Program, BadInput> {
    let name = task.checked_name(&task.key)?;
    let own_loops = task.read("loop", loops)?.flatten();
    let listed = task.read("phases", Field::members)?;
    let fields = listed.unwrap_or(std::slice::from_ref(task));
    let phases = phases(task, fields, default)?;
    warn_of_ignored(task, listed, warnings);
    let is_set = |key: &&str| fields.iter().chain([task]).any(|field| field.get(key).is_some());
    let mut newer_settings: Vec<_> = NEWER_SETTINGS.into_iter().filter(is_set).collect();
    if matches!(phases[0].class, Class::Other(_)) && is_set(&"dl-runtime") {
        newer_settings.push("dl-runtime as a time slice");
    }
    warn_of_unused_reservation(task, &phases, is_set, warnings);
    let instances = task.read("instance", |field| field.whole(0..=MAX_THREADS as i64))?;
    Ok(Program {
        name,
        line: task.line,
        instances: instances.unwrap_or(1) as usize,
        delay: task.read("delay", Field::micros)?.unwrap_or_default(),
        loops: own_loops,
        phases,
        newer_settings,
    })
}

fn phases(task: &Field, fields: &[Field], default: Class) -> Result<Vec<Phase>, BadInput> {
    let no_events = |place: &Field, phase: String| {
        let cause = format!(
            "{phase}task \"{}\" has no events, so it would do nothing; add some, such as \"run\" \
             and \"timer\"",
            excerpt(&task.key)
        );
        at_line(place.line, cause)
    };
    let task_cpus = task.read("cpus", cpus)?;
    let mut class = class::of_task(task, default)?;
    let has_phases = task.get("phases").is_some();
    let mut phases = Vec::new();
    for field in fields {
        let events = events::read(field, &task.key)?;
        let mut label = String::new();
        if has_phases {
            class = class::of_phase(field, class)?;
            label = format!("phase \"{}\" of ", excerpt(&field.key));
        }
        class::check_reserved(class, task)?;
        if events.is_empty() {
            return Err(no_events(field, label));
        }
        // If the task is its own phase, its "loop" must not count twice.
        let loops = field.read("loop", loops)?.filter(|_| has_phases).unwrap_or(Some(1));
        phases.push(Phase { loops, class, cpus: field.read("cpus", cpus)?.or(task_cpus), events });
    }
    if phases.is_empty() { Err(no_events(task, String::new())) } else { Ok(phases) }
}

/// rt-app counts up to the number, so it never reaches one below 1.
fn loops(field: &Field) -> Result<Option<i64>, BadInput> {
    let count = field.whole(-1..=i32::MAX.into())?;
    Ok((count > 0).then_some(count))
}

fn cpus(field: &Field) -> Result<CpuSet, BadInput> {
    let Data::Array(values) = &field.data else {
        return Err(field.wrong_type("an array such as [0, 1]"));
    };
    if values.is_empty() {
        return Err(field.error("names no CPU; leave it out for any"));
    }
    values.iter().map(|cpu| Ok(cpu.whole(0..=MAX_CPUS as i64 - 1)? as usize)).collect()
}

/// `dl-runtime` alone is a time slice under SCHED_OTHER, if that policy was chosen.
fn warn_of_unused_reservation(
    task: &Field,
    phases: &[Phase],
    is_set: impl Fn(&&str) -> bool,
    warnings: &mut Remarks,
) {
    let is_slice =
        matches!(phases[0].class, Class::Other(_) | Class::Batch(_)) && is_set(&"policy");
    let mut keys =
        ["dl-period", "dl-deadline"].into_iter().chain((!is_slice).then_some("dl-runtime"));
    if let Some(key) = keys.find(is_set)
        && phases.iter().all(|phase| phase.class.tag().is_none())
    {
        let (name, policy) = (excerpt(&task.key), phases[0].class.name());
        let remark = format!(
            "\"{name}\" has \"{key}\" but is {policy}, so it is not a deadline thread; add \
             \"policy\": \"SCHED_DEADLINE\""
        );
        warnings.add(task.line, remark);
    }
}

/// rt-app passes over an unknown key in silence, so a misspelt one changes the workload unseen.
fn warn_of_ignored(task: &Field, phases: Option<&[Field]>, warnings: &mut Remarks) {
    let mut check = |owner: &Field, own_keys: &[&str], has_events: bool| {
        for field in owner.members().unwrap_or_default() {
            let is_event = events::word_of(&field.key).is_some();
            let lists = [own_keys, &PHASE_KEYS, &NEWER_SETTINGS];
            if lists.iter().any(|keys| keys.contains(&&*field.key)) || is_event && has_events {
                continue;
            }
            let (key, name) = (excerpt(&field.key), excerpt(&task.key));
            let why = if is_event { "an event outside its phases" } else { "unknown to rt-app" };
            warnings.add(field.line, format_args!("\"{key}\" in \"{name}\" is {why}, and ignored"));
        }
    };
    check(task, &TASK_KEYS, phases.is_none());
    phases.unwrap_or_default().iter().for_each(|phase| check(phase, &[], true));
}
