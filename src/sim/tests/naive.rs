//! A model too simple to be wrong in the same way: it has no queue and no alarms, and decides
//! afresh at every tick of one nanosecond.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::finishes;
use crate::cpus::CpuSet;
use crate::policy::Policy;
use crate::sim::{Settings, simulate};
use crate::time::{Instant, Span};
use crate::workload::Task;

const DURATION: i64 = 60;
const URGENT: u8 = 0;
const NORMAL: u8 = 1;
const LOST: u8 = 2;

#[derive(Clone, Copy)]
struct Job {
    task: usize,
    release: i64,
    deadline: i64,
    remaining: i64,
    work: i64,
    standing: u8,
    cpu: Option<usize>,
}

struct Model<'a> {
    tasks: &'a [Task],
    policy: Policy,
    cpus: usize,
    margin: i64,
    now: i64,
    jobs: Vec<Job>,
    last_cpu: Vec<Option<usize>>,
    finishes: Vec<Vec<i64>>,
    preemptions: u64,
}

impl Model<'_> {
    fn laxity(&self, job: &Job) -> i64 {
        job.deadline - job.remaining - self.now
    }

    fn waiting(&self) -> Vec<Job> {
        let mut jobs: Vec<Job> =
            self.jobs.iter().filter(|job| job.cpu.is_none()).copied().collect();
        jobs.sort_by_key(|job| {
            let by_deadline =
                matches!(self.policy, Policy::Edf | Policy::Edzl) || job.standing == LOST;
            let key = if by_deadline { job.deadline } else { self.laxity(job) };
            (job.standing, key, job.deadline, job.release, job.task)
        });
        jobs
    }

    fn job(&mut self, task: usize) -> &mut Job {
        self.jobs.iter_mut().find(|job| job.task == task).unwrap()
    }

    /// The job that `job` displaces, if any.
    fn victim(&self, job: &Job, rivals: &[Job]) -> Option<Job> {
        let most = |key: &dyn Fn(&Job) -> (u8, i64)| {
            *rivals.iter().max_by_key(|r| (key(r), r.deadline, r.release, r.task)).unwrap()
        };
        let last = most(&|rival| (rival.standing, rival.deadline));
        let laxest = most(&|rival| (0, self.laxity(rival)));
        let longest = most(&|rival| (0, rival.remaining));
        let at_zero = |job: &Job| self.laxity(job) <= self.margin;
        match self.policy {
            Policy::Edf | Policy::Edzl => {
                let ahead = (job.standing, job.deadline) < (last.standing, last.deadline);
                ahead.then_some(last)
            }
            Policy::Llf => (self.laxity(job) < self.laxity(&laxest)).then_some(laxest),
            Policy::Llzl => (at_zero(job) && !at_zero(&laxest)).then_some(laxest),
            Policy::LlzlPlus if job.standing == LOST => None,
            Policy::LlzlPlus if last.standing == LOST => Some(last),
            Policy::LlzlPlus if at_zero(&laxest) => {
                (at_zero(job) && longest.remaining > job.remaining).then_some(longest)
            }
            Policy::LlzlPlus => {
                (at_zero(job) || self.crowded(job, &laxest, rivals)).then_some(laxest)
            }
        }
    }

    fn crowded(&self, job: &Job, victim: &Job, rivals: &[Job]) -> bool {
        let others = self.waiting().into_iter().filter(|other| other.task != job.task);
        let crowd: i64 = others
            .filter(|other| other.standing == NORMAL)
            .filter(|other| other.deadline - other.remaining < job.deadline)
            .map(|other| other.remaining)
            .sum();
        let patient =
            rivals.iter().filter(|rival| rival.deadline - rival.remaining >= job.deadline);
        self.laxity(job) <= self.margin + if patient.count() > 1 { crowd / 2 } else { crowd }
            && victim.deadline - victim.remaining >= job.deadline
    }

    /// The job to give up, if more is owed by `job`'s deadline than the CPUs can do.
    fn given_up(&self, job: &Job, rivals: &[Job]) -> Option<Job> {
        let owed = |other: &Job| other.remaining - (other.deadline - job.deadline).max(0);
        let owes = |other: &Job| other.standing == NORMAL && owed(other) > 0;
        let applies = self.policy == Policy::LlzlPlus && job.standing == NORMAL;
        let debtors = self.jobs.iter().copied().filter(owes);
        let capacity = (job.deadline - self.now + self.margin) * self.cpus as i64;
        let overloaded = debtors.clone().map(|job| owed(&job)).sum::<i64>() > capacity;
        let burden =
            |j: &Job| (owed(j) + (j.deadline - j.release) / 4, j.deadline, j.release, j.task);
        let all_owe = rivals.iter().filter(|rival| owes(rival)).count() == self.cpus;
        debtors.max_by_key(burden).filter(|_| applies && all_owe && overloaded)
    }

    fn change_standings(&mut self) {
        for job in self.waiting().into_iter().filter(|job| job.standing == NORMAL) {
            self.job(job.task).standing = match self.policy {
                Policy::Edzl if self.laxity(&job) <= self.margin => URGENT,
                Policy::LlzlPlus if self.laxity(&job) < -self.margin => LOST,
                _ => NORMAL,
            };
        }
    }

    /// Makes one change, if there is one to make.
    fn step(&mut self) -> bool {
        self.change_standings();
        let mut refused = Vec::new();
        for job in self.waiting() {
            let allowed = self.tasks[job.task].cpus.unwrap_or(CpuSet::ALL);
            let mine: Vec<usize> = (0..self.cpus).filter(|&cpu| allowed.contains(cpu)).collect();
            let on = |cpu: &usize| self.jobs.iter().find(|job| job.cpu == Some(*cpu)).copied();
            let rivals: Vec<Job> = mine.iter().filter_map(on).collect();
            let free = self.last_cpu[job.task].iter().chain(&mine).find(|cpu| on(cpu).is_none());
            if let Some(&cpu) = free {
                self.seat(&job, cpu);
                return true;
            }
            if mine.iter().all(|cpu| refused.contains(cpu)) {
                continue;
            }
            let given_up = self.given_up(&job, &rivals);
            if let Some(loser) = given_up.or_else(|| self.victim(&job, &rivals)) {
                let at_zero = self.policy == Policy::LlzlPlus && self.laxity(&loser) <= self.margin;
                if given_up.is_some() || at_zero {
                    self.job(loser.task).standing = LOST;
                }
                if let Some(cpu) = self.job(loser.task).cpu.take() {
                    self.preemptions += 1;
                    self.seat(&job, cpu);
                }
                return true;
            }
            if self.policy != Policy::LlzlPlus || self.laxity(&job) > self.margin {
                refused.extend(mine);
            }
        }
        false
    }

    fn seat(&mut self, job: &Job, cpu: usize) {
        (self.job(job.task).cpu, self.last_cpu[job.task]) = (Some(cpu), Some(cpu));
    }

    fn release(&mut self) {
        for (id, task) in self.tasks.iter().enumerate() {
            let period = task.period.map_or(DURATION, |period| period.0);
            let release = task.release.0 + period * self.finishes[id].len() as i64;
            if release <= self.now.min(DURATION - 1) && self.jobs.iter().all(|job| job.task != id) {
                let (deadline, remaining) = (release + task.deadline.0, task.wcet.0);
                let (work, standing) = (task.actual.unwrap_or(task.wcet).0, NORMAL);
                let job = Job { task: id, release, deadline, remaining, work, standing, cpu: None };
                self.jobs.push(job);
            }
        }
    }

    fn run(&mut self) {
        self.release();
        while self.now < DURATION || !self.jobs.is_empty() {
            while self.step() {}
            self.now += 1;
            for job in self.jobs.iter_mut().filter(|job| job.cpu.is_some()) {
                (job.remaining, job.work) = (job.remaining - 1, job.work - 1);
            }
            for job in self.jobs.extract_if(.., |job| job.work == 0) {
                self.finishes[job.task].push(self.now);
            }
            self.release();
        }
    }
}

prop_compose! {
    fn task(cpus: usize)(
        release in 0..30i64,
        wcet in 1..14i64,
        laxity in 0..30i64,
        gap in prop::option::of(0..20i64),
        mask in prop::option::weighted(0.25, 1..1u64 << cpus),
        actual in prop::option::weighted(0.3, 1..14i64),
    ) -> Task {
        Task {
            name: String::new(),
            release: Instant(release),
            wcet: Span(wcet),
            deadline: Span(wcet + laxity),
            period: gap.map(|gap| Span(wcet + laxity + gap - 3).max(Span(4))),
            cpus: mask.map(CpuSet::from_mask),
            actual: actual.map(|actual| Span(actual.min(wcet))),
        }
    }
}

fn machine_and_tasks() -> impl Strategy<Value = (usize, Vec<Task>)> {
    (1..=4usize).prop_flat_map(|cpus| (Just(cpus), prop::collection::vec(task(cpus), 1..cpus * 5)))
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_policy_schedules_as_the_naive_model_does(
        (cpus, mut tasks) in machine_and_tasks(),
        margin in 0..3i64,
    ) {
        tasks.iter_mut().enumerate().for_each(|(id, task)| task.name = id.to_string());
        let settings = Settings {
            margin: Span(margin),
            quantum: Span(1),
            duration: Some(Span(DURATION)),
            job_log: true,
            ..Settings::new(cpus)
        };
        for policy in Policy::ALL {
            let mut model = Model {
                tasks: &tasks,
                policy,
                cpus,
                margin,
                now: 0,
                jobs: Vec::new(),
                last_cpu: vec![None; tasks.len()],
                finishes: vec![Vec::new(); tasks.len()],
                preemptions: 0,
            };
            model.run();
            let outcome = simulate(&tasks, policy, &settings);
            let found: Vec<_> = tasks.iter().map(|task| finishes(&outcome, &task.name)).collect();
            prop_assert_eq!(
                (found, outcome.preemptions), (model.finishes, model.preemptions), "{}", policy
            );
        }
    }
}
