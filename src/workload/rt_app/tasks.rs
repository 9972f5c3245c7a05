//! An rt-app file's deadline threads as periodic tasks, and what that view leaves out.

use std::collections::{BTreeSet, HashMap};

use super::model::{Class, Event, File, Phase, Program};
use crate::cpus::CpuSet;
use crate::tag::Tag;
use crate::time::{Instant, Span};
use crate::workload::remarks::{Remarks, excerpt};
use crate::workload::task::Task;

pub fn tasks(file: &File) -> Vec<Task> {
    let mut tasks = Vec::new();
    for program in &file.tasks {
        let Some(Tag { wcet, deadline, period }) = program.tag() else { continue };
        let (release, period) = (Instant::ZERO + program.delay, Some(period));
        let (cpus, actual) = (cpus(program), actual(program));
        let task =
            |name| Task { name, release, wcet, deadline, period, cpus, actual, ..Task::default() };
        tasks.extend(program.thread_names().map(task));
    }
    tasks
}

/// Every CPU that some phase may use.
fn cpus(program: &Program) -> Option<CpuSet> {
    program.phases.iter().try_fold(CpuSet::EMPTY, |all, phase| Some(all | phase.cpus?))
}

/// Whether one pass is one job: a single timer or yield parts it from the next.
fn is_one_job(phase: &Phase) -> bool {
    phase.events.iter().filter(|event| matches!(event, Event::Timer(_) | Event::Yield)).count() == 1
}

fn actual(program: &Program) -> Option<Span> {
    let most = program.phases.iter().map(Phase::work).max();
    most.filter(|&work| work > Span::ZERO && program.phases.iter().all(is_one_job))
}

/// A period of the thread's timer that is not its `dl-period`.
fn other_period(program: &Program, tag: Tag) -> Option<Span> {
    let mut periods = program.phases.iter().filter(|phase| is_one_job(phase)).map(Phase::period);
    periods.find(|&period| period > Span::ZERO && period != tag.period)
}

/// Warns of reservations that do not fit what their threads do.
pub fn warn(file: &File, warnings: &mut Remarks) {
    for program in &file.tasks {
        let Some(tag) = program.tag() else { continue };
        let name = excerpt(&program.name);
        let mut warn = |remark| warnings.add(program.line, format_args!("\"{name}\" {remark}"));
        let Tag { wcet, deadline, period } = tag;
        let set_period = |timer: Span| format!("set \"dl-period\": {}", timer.0 / 1000);
        match other_period(program, tag).filter(|_| !program.varies(|phase| phase.class)) {
            Some(timer) if wcet == period => warn(format!(
                "reserves a whole CPU, {wcet} in every {period}, as rt-app never takes the period \
                 from the timer; {}",
                set_period(timer)
            )),
            Some(timer) if timer < period => warn(format!(
                "has a timer of {timer}, shorter than its period of {period}; {}",
                set_period(timer)
            )),
            _ => {}
        }
        if deadline > period {
            warn(format!(
                "has a deadline of {deadline}, above its period of {period}; set \"dl-period\""
            ));
        }
        if let Some(work) = actual(program).filter(|&work| work > wcet) {
            warn(format!(
                "overruns: it works for {work} and reserves {wcet}; raise \"dl-runtime\""
            ));
        }
    }
}

pub fn unmodelled(file: &File) -> Vec<String> {
    let mut remarks = Remarks::default();
    let shared = file.shared_timers();
    for program in &file.tasks {
        let gaps = match program.tag() {
            Some(tag) => gaps(program, tag, &shared, file.duration),
            None => gaps_of_untagged(program),
        };
        if !gaps.is_empty() {
            let name = excerpt(&program.name);
            remarks.add(program.line, format_args!("\"{name}\" {}", gaps.join("; it ")));
        }
    }
    remarks.into_list()
}

/// The thread's events that block it, wake others, or take a time that the file does not give.
fn interactions(program: &Program) -> Option<String> {
    let is_modelled = |word: &&str| ["run", "runtime", "timer", "yield"].contains(word);
    let words: BTreeSet<_> =
        program.events().map(Event::word).filter(|w| !is_modelled(w)).collect();
    let words = Vec::from_iter(words).join(", ");
    (!words.is_empty()).then(|| format!("uses {words}, which the model leaves out"))
}

fn gaps_of_untagged(program: &Program) -> Vec<String> {
    let is_higher = |class: &Class| matches!(class, Class::Fifo(_) | Class::RoundRobin(_));
    let higher = program.phases.iter().map(|phase| phase.class).find(is_higher);
    let higher = higher.map(|class| {
        format!("is {}, and takes CPU time from jobs that the model leaves to them", class.name())
    });
    let affects_others = |event: &Event| matches!(event, Event::Named(..) | Event::Condition(..));
    let interactions = interactions(program).filter(|_| program.events().any(affects_others));
    higher.into_iter().chain(interactions).collect()
}

fn gaps(
    program: &Program,
    tag: Tag,
    shared: &BTreeSet<&str>,
    duration: Option<Span>,
) -> Vec<String> {
    let Tag { wcet, period, .. } = tag;
    let mut gaps = Vec::from_iter(interactions(program));
    if !program.phases.iter().all(is_one_job) {
        gaps.push(format!(
            "has no single timer or yield to end each job, and is modelled as {wcet} every {period}"
        ));
    }
    if let Some(timer) = other_period(program, tag) {
        gaps.push(format!("has a timer of {timer}, and is modelled with a job every {period}"));
    }
    if program.events().filter_map(Event::timer).any(|timer| shared.contains(&*timer.name)) {
        gaps.push("shares a timer, and is modelled as having its own".into());
    }
    if program.varies(|phase| (phase.class, phase.work())) {
        gaps.push("has phases that differ, and is modelled by the most demanding".into());
    }
    if program.varies(|phase| phase.cpus) {
        gaps.push("changes its CPUs, and is modelled as free to use them all".into());
    }
    if program.end().is_some_and(|end| duration.is_none_or(|duration| end < duration)) {
        gaps.push("stops after its last loop, and is modelled as going on".into());
    }
    gaps
}

impl File {
    /// The names of the timers that more than one thread uses.
    pub(crate) fn shared_timers(&self) -> BTreeSet<&str> {
        let mut users: HashMap<&str, usize> = HashMap::new();
        for program in &self.tasks {
            let timers = program.events().filter_map(Event::timer).filter(|t| !t.is_unique());
            for name in BTreeSet::from_iter(timers.map(|timer| timer.name.as_str())) {
                *users.entry(name).or_default() += program.instances;
            }
        }
        users.into_iter().filter(|&(_, threads)| threads > 1).map(|(name, _)| name).collect()
    }
}
