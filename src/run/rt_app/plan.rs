//! The threads that an rt-app file starts on this machine, and for how long they run.

use std::collections::{BTreeSet, HashSet};

use crate::bad_input;
use crate::cpus::CpuSet;
use crate::error::BadInput;
use crate::time::Span;
use crate::workload::rt_app::{Class, Event, File, Phase, Program};

/// How long a file runs that sets no end.
const ENDLESS_RUN: Span = Span::secs(10);
/// Threads that would stop by themselves after longer than this count as endless.
const LONGEST_AWAITED: Span = Span::secs(600);
/// rt-app 1.0 holds a reservation's nanoseconds, and other times' microseconds, in 31 bits.
const LONGEST_RESERVATION: Span = Span(i32::MAX as i64);
const LONGEST_TIME: Span = Span::micros(i32::MAX as i64);
/// The kernel's limit on a thread's name.
const NAME_BYTES: usize = 15;

/// One thread of the run.
#[derive(Debug, Clone)]
pub struct Member {
    pub name: String,
    /// Its name for rt-app: unique, and fit to name a thread and a file.
    pub key: String,
    /// Its class as the file has it, whatever class it is run in.
    pub program: Program,
    /// Whether each pass ends at one timer of its own, without which a log has no response times.
    pub is_timed: bool,
}

#[derive(Debug)]
pub struct Plan {
    pub members: Vec<Member>,
    pub cpus: CpuSet,
    /// Jobs that are released within this are judged.
    pub duration: Span,
    pub notes: Vec<String>,
}

impl Plan {
    pub fn new(file: &File, duration: Option<Span>, cpus: CpuSet) -> Result<Self, BadInput> {
        let mut plan = Self { members: Vec::new(), cpus, duration: ENDLESS_RUN, notes: Vec::new() };
        let (shared, mut keys) = (file.shared_timers(), HashSet::new());
        for program in file.tasks.iter().filter(|program| program.instances > 0) {
            let program = plan.adapt(program.clone(), &shared).map_err(|cause| {
                BadInput(format!("line {}: task \"{}\" {cause}", program.line, program.name))
            })?;
            let is_timed = is_timed(&program, &shared);
            for name in program.thread_names() {
                let key = unique_key(&name, plan.members.len(), &mut keys);
                plan.members.push(Member { name, key, program: program.clone(), is_timed });
            }
        }
        match (duration.or(file.duration), plan.end()) {
            (Some(duration), _) => plan.duration = duration,
            // Room to be late. The run stops as soon as they have all finished.
            (None, Some(end)) if end <= LONGEST_AWAITED => plan.duration = end * 2 + ENDLESS_RUN,
            (None, _) => plan.notes.push(format!(
                "the file sets no duration, so it ran for {ENDLESS_RUN}; --duration sets another"
            )),
        }
        Ok(plan)
    }

    fn adapt(
        &mut self,
        mut program: Program,
        shared: &BTreeSet<&str>,
    ) -> Result<Program, BadInput> {
        if let Some(lack) = lacking_in_old_rt_app(&program) {
            bad_input!(
                "{lack}, which rt-app 1.0 lacks, and `run` uses only what that version has; \
                 change the task, or run a newer rt-app with `scx_llzl exec -- rt-app FILE`"
            );
        }
        let name = program.name.clone();
        if !program.newer_settings.is_empty() {
            let settings = program.newer_settings.join(", ");
            self.notes.push(format!("\"{name}\" ran without {settings}, which rt-app 1.0 lacks"));
        }
        let mut absent = CpuSet::EMPTY;
        for cpus in program.phases.iter_mut().filter_map(|phase| phase.cpus.as_mut()) {
            if (*cpus & self.cpus).is_empty() {
                let here = self.cpus;
                bad_input!("needs CPU {cpus}, and there is only {here} here; change its \"cpus\"");
            }
            (absent, *cpus) = (absent | (*cpus - self.cpus), *cpus & self.cpus);
        }
        if !absent.is_empty() {
            self.notes.push(format!("\"{name}\" ran without CPU {absent}, which is not here"));
        }
        put_timer_last(&mut program, shared);
        Ok(program)
    }

    /// When the last thread ends if nothing holds any up; `None` if one never does.
    pub fn end(&self) -> Option<Span> {
        self.members.iter().try_fold(Span::ZERO, |last, one| Some(last.max(one.program.end()?)))
    }

    pub fn longest(&self, time: impl Fn(&Phase) -> Span) -> Span {
        let phases = self.members.iter().flat_map(|member| &member.program.phases);
        phases.map(time).max().unwrap_or_default()
    }

    pub fn longest_period(&self) -> Span {
        self.longest(|phase| phase.class.tag().map_or(Span::ZERO, |tag| tag.period))
    }

    /// The pause before time zero, in which the threads start and get their reservations.
    /// Under SCHED_DEADLINE that opens a period, which must pass too.
    pub fn lead(&self) -> Span {
        let start_up = Span::millis(100) + Span::millis(40) * self.members.len() as i64;
        start_up.min(Span::secs(10)) + self.longest_period()
    }

    /// How long the threads go on after the duration. rt-app logs a job when the next one starts,
    /// which may be a period and a deadline after its release.
    pub fn tail(&self) -> Span {
        let deadline = |phase: &Phase| phase.class.tag().map_or(Span::ZERO, |tag| tag.deadline);
        self.longest(|phase| phase.period() + deadline(phase)).min(Span::secs(5)) + Span::millis(20)
    }
}

fn lacking_in_old_rt_app(program: &Program) -> Option<String> {
    let newer_events = ["fork", "sem_post", "sem_wait", "memrun"];
    let class = program.phases[0].class;
    let times = program.phases.iter().map(Phase::length).chain([program.delay + Span::secs(15)]);
    if let Some(word) = newer_events.into_iter().find(|word| program.uses(word)) {
        Some(format!("uses the event \"{word}\""))
    } else if program.varies(|phase| phase.class) {
        Some("changes its policy, priority or dl-* times between phases".into())
    } else if matches!(class, Class::Batch(_) | Class::Idle) {
        Some(format!("uses {}", class.name()))
    } else if class.tag().is_some_and(|tag| tag.period.max(tag.deadline) > LONGEST_RESERVATION) {
        Some(format!("needs dl-* times above {LONGEST_RESERVATION}"))
    } else {
        (times.max() > Some(LONGEST_TIME)).then(|| format!("needs times above {LONGEST_TIME}"))
    }
}

/// A loop that waits and then works is the same as one that starts a period later, works and
/// then waits. Only the second kind can be judged from its log.
fn put_timer_last(program: &mut Program, shared: &BTreeSet<&str>) {
    if let [phase] = &mut program.phases[..]
        && let [Event::Timer(timer), rest @ ..] = &phase.events[..]
        && !rest.is_empty()
        && !shared.contains(&*timer.name)
        && rest.iter().all(|event| event.timer().is_none())
    {
        program.delay += timer.period;
        phase.events.rotate_left(1);
    }
}

fn is_timed(program: &Program, shared: &BTreeSet<&str>) -> bool {
    let Some(first) = program.events().find_map(Event::timer) else { return false };
    let ends_at_it = |phase: &Phase| match &phase.events[..] {
        [before @ .., Event::Timer(last)] => {
            let is_alone = before.iter().all(|event| event.timer().is_none());
            is_alone && last.name == first.name && last.period > Span::ZERO
        }
        _ => false,
    };
    !shared.contains(&*first.name) && program.phases.iter().all(ends_at_it)
}

fn unique_key(name: &str, index: usize, taken: &mut HashSet<String>) -> String {
    let safe = |c: char| if c.is_ascii_alphanumeric() || "-.".contains(c) { c } else { '_' };
    let key: String = name.chars().map(safe).take(NAME_BYTES).collect();
    if !key.is_empty() && taken.insert(key.clone()) {
        return key;
    }
    let suffix = format!("~{index}");
    format!("{key:.length$}{suffix}", length = NAME_BYTES - suffix.len())
}

#[cfg(test)]
pub mod tests {
    use super::*;

    pub const RESERVED: &str = "'policy': 'SCHED_DEADLINE', 'dl-runtime': 10, 'dl-period': 100";

    /// The plan on two CPUs of a file with one task, which has these keys.
    pub fn plan_of(keys: &str) -> Result<Plan, BadInput> {
        let text = format!("{{'tasks': {{'../a very long task name': {{{keys}}}}}}}");
        Plan::new(&crate::workload::parse(&text)?.rt_app.unwrap(), None, CpuSet::first(2))
    }

    #[test]
    fn what_the_old_version_or_the_machine_lacks_is_named() {
        for (keys, cause) in [
            ("'fork': 'x'", "uses the event \"fork\", which rt-app 1.0 lacks"),
            ("'policy': 'SCHED_IDLE', 'run': 1", "uses SCHED_IDLE, which"),
            ("'phases': {'a': {'run': 1}, 'b': {'priority': 1, 'run': 1}}", "between phases"),
            ("'policy': 'SCHED_DEADLINE', 'dl-runtime': 2147484, 'run': 1", "above 2.147s"),
            ("'sleep': 2147483648", "above 2147.484s"),
            ("'cpus': [2, 3], 'run': 1", "needs CPU 2-3, and there is only 0-1 here"),
        ] {
            let error = plan_of(keys).unwrap_err().0;
            assert!(error.starts_with("line 1: task") && error.contains(cause), "{error}");
        }
    }

    #[test]
    fn threads_get_distinct_names_that_are_no_paths() {
        let plan = plan_of("'instance': 2, 'run': 1").unwrap();
        let keys: Vec<&str> = plan.members.iter().map(|member| member.key.as_str()).collect();
        assert_eq!(keys, [".._a_very_long_", ".._a_very_lon~1"]);
        assert_eq!(plan.duration, ENDLESS_RUN);
    }

    #[test]
    fn only_a_loop_round_one_timer_of_its_own_is_timed() {
        for (keys, is_timed, delay) in [
            ("'run': 1, 'timer': {'ref': 'mine', 'period': 9}", true, 0),
            ("'timer': {'ref': 'unique', 'period': 9}, 'run': 1", true, 9),
            ("'instance': 2, 'run': 1, 'timer': {'ref': 'ours', 'period': 9}", false, 0),
            ("'run': 1, 'timer': {'period': 9}, 'run1': 1", false, 0),
            ("'run': 1, 'yield': ''", false, 0),
        ] {
            let member = &plan_of(keys).unwrap().members[0];
            assert_eq!((member.is_timed, member.program.delay), (is_timed, Span::micros(delay)));
        }
    }
}
