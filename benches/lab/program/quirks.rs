//! What real threads do that no job table can say. Each quirk takes the place of one thread of a lifelike
//! program, and has the same share of the machine.

use std::ops::Range;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use scx_llzl::tag::Tag;
use scx_llzl::time::Span;

use super::script::{Job, Program, Release, Script, Step, broken, burnt};

/// A thread with less than this is not split into several.
const LEAST_TO_SPLIT: Span = Span::micros(1200);

type Quirk = fn(&mut Program, Script, &mut ChaCha8Rng);

const OF_WAITS: [Quirk; 3] = [unchanged, rare_waits, changing_waits];
const OF_ANY: [Quirk; 6] = [unchanged, unchanged, unchanged, second_timer, signals, yields];
const OF_LARGE: [Quirk; 3] = [spinning, fork_and_join, calls];

impl Program {
    /// Gives quirks to about half of its threads. The long jobs have none.
    pub fn with_quirks(self, seed: u64) -> Self {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let mut program = Self { threads: Vec::new(), ..self };
        for script in self.threads {
            let first = &script.jobs[0];
            let is_plain = matches!((first.release, &first.steps[..]), (Release::At(_), [_]));
            let quirks = match is_plain {
                _ if script.name.starts_with("long") => Vec::new(),
                true if script.tag.wcet >= LEAST_TO_SPLIT => {
                    [&OF_ANY[..], &OF_LARGE, &OF_LARGE].concat()
                }
                true => OF_ANY.to_vec(),
                false if first.steps.iter().any(|step| matches!(step, Step::Nap(_))) => {
                    OF_WAITS.to_vec()
                }
                false => Vec::new(),
            };
            quirks.choose(rng).copied().unwrap_or(unchanged)(&mut program, script, rng);
        }
        program
    }

    fn new_counter(&mut self) -> usize {
        self.counters += 1;
        self.counters - 1
    }
}

impl Script {
    /// Its name says what it does.
    fn called(self, quirk: &str) -> Self {
        Self { name: format!("{}-{quirk}", self.name), ..self }
    }

    /// A thread with a third of its WCET for each of `thirds`, and a job for each of its own. `job` is
    /// given the job's number, its own job and the work to do.
    fn part(&self, name: &str, thirds: i64, job: impl Fn(u64, &Job, Span) -> Job) -> Self {
        let tag = Tag { wcet: self.tag.wcet * thirds / 3, ..self.tag };
        let jobs = (0..).zip(&self.jobs).map(|(number, own)| job(number, own, burnt(tag.wcet)));
        Self { tag, jobs: jobs.collect(), ..self.clone() }.called(name)
    }
}

fn some_of(span: Span, parts: Range<f64>, rng: &mut ChaCha8Rng) -> Span {
    Span((span.0 as f64 * rng.random_range(parts)) as i64)
}

fn unchanged(program: &mut Program, script: Script, _: &mut ChaCha8Rng) {
    program.threads.push(script);
}

/// Only one job in several waits.
fn rare_waits(program: &mut Program, mut script: Script, rng: &mut ChaCha8Rng) {
    let every = rng.random_range(4..=16);
    for (_, job) in (1..).zip(&mut script.jobs).filter(|(number, _)| number % every != 0) {
        job.steps.retain(|step| !matches!(step, Step::Nap(_)));
    }
    program.threads.push(script.called("rare"));
}

/// Each wait is of any length up to the old one, and one in three is left out.
fn changing_waits(program: &mut Program, mut script: Script, rng: &mut ChaCha8Rng) {
    for job in &mut script.jobs {
        job.steps.retain_mut(|step| {
            let Step::Nap(nap) = step else { return true };
            *nap = some_of(*nap, 0.1..1.0, rng);
            rng.random_ratio(2, 3)
        });
    }
    program.threads.push(script.called("changing"));
}

/// A slower timer shares the thread, and each has half of the work.
fn second_timer(program: &mut Program, mut script: Script, rng: &mut ChaCha8Rng) {
    let steps = vec![Step::Work(burnt(script.tag.wcet) / 2)];
    let (first, last) = (script.jobs[0].grid, script.jobs[script.jobs.len() - 1].grid);
    let period = some_of(script.tag.period, 1.3..3.7, rng);
    let grids = (1..).map(|number| first + period * number).take_while(|&grid| grid < last);
    script.jobs.extend(grids.map(|grid| Job {
        grid,
        release: Release::At(grid),
        steps: Vec::new(),
    }));
    script.jobs.iter_mut().for_each(|job| job.steps.clone_from(&steps));
    script.jobs.sort_by_key(|job| job.release.time());
    program.threads.push(script.called("timers"));
}

fn signals(program: &mut Program, script: Script, rng: &mut ChaCha8Rng) {
    let signals = Some(some_of(script.tag.period, 0.3..3.0, rng));
    program.threads.push(Script { signals, ..script }.called("signals"));
}

/// `sched_yield` paces it, from a first job that is on its grid.
fn yields(program: &mut Program, mut script: Script, _: &mut ChaCha8Rng) {
    script.jobs.iter_mut().for_each(|job| job.release = Release::Yield);
    script.jobs[0].release = Release::At(script.jobs[0].grid);
    program.threads.push(script.called("yields"));
}

/// It spins until a partner with the same timer has its result. If both start at once, that is ready.
fn spinning(program: &mut Program, script: Script, _: &mut ChaCha8Rng) {
    let result = program.new_counter();
    program.threads.push(script.part("partner", 1, |_, own, work| Job {
        steps: vec![Step::Work(work / 2), Step::Post(result)],
        ..own.clone()
    }));
    program.threads.push(script.part("spins", 2, |number, own, work| Job {
        steps: broken(work * 2 / 3, &[&[Step::Spin((result, number))]]),
        ..own.clone()
    }));
}

fn fork_and_join(program: &mut Program, script: Script, _: &mut ChaCha8Rng) {
    let (fork, join) = (program.new_counter(), program.new_counter());
    let worker = script.part("worker", 1, |number, own, work| Job {
        release: Release::After((fork, number)),
        steps: vec![Step::Work(work), Step::Post(join)],
        ..own.clone()
    });
    program.threads.extend([worker.clone(), worker]);
    program.threads.push(script.part("forks", 1, |number, own, work| Job {
        steps: broken(work, &[&[Step::Post(fork)], &[Step::Await((join, 2 * number + 1))]]),
        ..own.clone()
    }));
}

/// Each job makes up to three calls to a server, and waits for each answer.
fn calls(program: &mut Program, script: Script, rng: &mut ChaCha8Rng) {
    let (requests, answers) = (program.new_counter(), program.new_counter());
    let count = rng.random_range(1..=3);
    let calls_of = |number: u64| number * count..(number + 1) * count;
    program.threads.push(script.part("calls", 2, |number, own, work| {
        let call = |call| [Step::Post(requests), Step::Await((answers, call))];
        let calls = Vec::from_iter(calls_of(number).map(call));
        Job { steps: broken(work, &Vec::from_iter(calls.iter().map(|it| &it[..]))), ..own.clone() }
    }));
    let mut server = script.part("server", 1, |_, own, work| Job {
        steps: vec![Step::Work(work / count as i64), Step::Post(answers)],
        ..own.clone()
    });
    let answer = |(number, job): (u64, Job)| {
        calls_of(number)
            .map(move |call| Job { release: Release::After((requests, call)), ..job.clone() })
    };
    server.jobs = (0..).zip(server.jobs).flat_map(answer).collect();
    program.threads.push(server);
}
