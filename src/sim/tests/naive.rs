//! A model too simple to be wrong in the same way: it has no queue and no alarms, and decides
//! afresh at every tick of one nanosecond.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::finishes;
use crate::cpus::CpuSet;
use crate::lanes::{Costs, plan};
use crate::policy::allowance::Grant;
use crate::policy::{Policy, Stage};
use crate::sim::{Settings, Simulation};
use crate::time::{Instant, Span};
use crate::workload::Task;

const DURATION: i64 = 60;
const URGENT: u8 = 0;
const NORMAL: u8 = 1;

#[derive(Clone, Copy)]
pub struct Job {
    pub task: usize,
    pub release: i64,
    pub deadline: i64,
    pub remaining: i64,
    work: i64,
    standing: u8,
    pub cpu: Option<usize>,
    pub stage: Stage,
    pub in_lane: bool,
    /// It had no allowance when its terms were last set.
    pub is_wary: bool,
}

pub struct Model<'a> {
    pub tasks: &'a [Task],
    pub grants: &'a [Grant],
    policy: Policy,
    pub cpus: usize,
    pub margin: i64,
    pub now: i64,
    pub jobs: Vec<Job>,
    /// Whether anything has happened at this tick.
    pub stirred: bool,
    last_cpu: Vec<Option<usize>>,
    /// The releases for which each task's thread has woken.
    wakes: Vec<Vec<i64>>,
    /// Whether a thread has been seen to miss, after its first wake-up.
    has_missed: bool,
    finishes: Vec<Vec<i64>>,
    preemptions: u64,
}

impl Model<'_> {
    pub fn laxity(&self, job: &Job) -> i64 {
        job.deadline - job.remaining - self.now
    }

    fn waiting(&self) -> Vec<Job> {
        let mut jobs: Vec<Job> =
            self.jobs.iter().filter(|job| job.cpu.is_none()).copied().collect();
        jobs.sort_by_key(|job| {
            let by_deadline = matches!(self.policy, Policy::Edf | Policy::Edzl);
            let key = if by_deadline { job.deadline } else { self.laxity(job) };
            (job.standing, key, job.deadline, job.release, job.task)
        });
        jobs
    }

    pub fn job(&mut self, task: usize) -> &mut Job {
        self.jobs.iter_mut().find(|job| job.task == task).unwrap()
    }

    /// The job that `job` displaces, if any.
    fn victim(&self, job: &Job, rivals: &[Job]) -> Option<Job> {
        let most = |key: &dyn Fn(&Job) -> (u8, i64)| {
            *rivals.iter().max_by_key(|r| (key(r), r.deadline, r.release, r.task)).unwrap()
        };
        let last = most(&|rival| (rival.standing, rival.deadline));
        let laxest = most(&|rival| (0, self.laxity(rival)));
        let at_zero = |job: &Job| self.laxity(job) <= self.margin;
        match self.policy {
            Policy::Edf | Policy::Edzl => {
                let ahead = (job.standing, job.deadline) < (last.standing, last.deadline);
                ahead.then_some(last)
            }
            Policy::Llf => (self.laxity(job) < self.laxity(&laxest)).then_some(laxest),
            Policy::Llzl => (at_zero(job) && !at_zero(&laxest)).then_some(laxest),
            Policy::LlzlPlus => unreachable!(),
        }
    }

    fn change_standings(&mut self) {
        for job in self.waiting() {
            if self.policy == Policy::Edzl && self.laxity(&job) <= self.margin {
                self.job(job.task).standing = URGENT;
            }
        }
    }

    pub fn cpus_of(&self, job: &Job) -> Vec<usize> {
        let allowed = self.tasks[job.task].cpus.unwrap_or(CpuSet::ALL);
        (0..self.cpus).filter(|&cpu| allowed.contains(cpu)).collect()
    }

    pub fn running_on(&self, cpus: &[usize]) -> Vec<Job> {
        self.jobs
            .iter()
            .filter(|job| job.cpu.is_some_and(|cpu| cpus.contains(&cpu)))
            .copied()
            .collect()
    }

    pub fn free_cpu(&self, job: &Job, cpus: &[usize]) -> Option<usize> {
        let is_free = |cpu: &usize| cpus.contains(cpu) && self.running_on(&[*cpu]).is_empty();
        self.last_cpu[job.task].iter().chain(cpus).copied().find(is_free)
    }

    /// Makes one change, if there is one to make.
    fn step(&mut self) -> bool {
        if self.policy == Policy::LlzlPlus {
            return self.step_in_lanes();
        }
        self.change_standings();
        let mut refused = Vec::new();
        for job in self.waiting() {
            let mine = self.cpus_of(&job);
            if let Some(cpu) = self.free_cpu(&job, &mine) {
                self.seat(&job, cpu);
                return true;
            }
            if mine.iter().all(|cpu| refused.contains(cpu)) {
                continue;
            }
            if let Some(victim) = self.victim(&job, &self.running_on(&mine)) {
                self.preempt(&job, &victim);
                return true;
            }
            refused.extend(mine);
        }
        false
    }

    pub fn preempt(&mut self, job: &Job, victim: &Job) {
        let cpu = self.job(victim.task).cpu.take().unwrap();
        self.preemptions += 1;
        self.seat(job, cpu);
    }

    pub fn seat(&mut self, job: &Job, cpu: usize) {
        (self.job(job.task).cpu, self.last_cpu[job.task]) = (Some(cpu), Some(cpu));
    }

    /// When the task's thread next has work, if it ever has.
    fn next_release(&self, id: usize) -> Option<i64> {
        let task = &self.tasks[id];
        let period = task.period.map_or(DURATION, |period| period.0);
        Some(task.release.0 + period * self.finishes[id].len() as i64).filter(|&it| it < DURATION)
    }

    fn work(&self, id: usize) -> i64 {
        self.tasks[id].actual.unwrap_or(self.tasks[id].wcet).0
    }

    fn grant(&mut self, task: usize, release: i64, work: i64) {
        let (deadline, remaining) =
            (release + self.tasks[task].deadline.0, self.tasks[task].wcet.0);
        self.jobs.retain(|other| other.task != task);
        self.jobs.push(Job {
            task,
            release,
            deadline,
            remaining,
            work,
            standing: NORMAL,
            cpu: None,
            stage: Stage::Patient,
            in_lane: false,
            is_wary: self.is_wary(task),
        });
        self.stirred = true;
    }

    pub fn is_wary(&self, task: usize) -> bool {
        self.has_missed || self.wakes[task].len() < 2
    }

    /// The scheduler looks when a thread sleeps, or has used up a budget.
    fn look_for_miss(&mut self, task: usize) {
        let due = |release: i64| release + self.tasks[task].deadline.0;
        self.has_missed |= matches!(self.wakes[task][..], [_, .., last] if self.now > due(last));
    }

    fn release(&mut self) {
        for id in 0..self.tasks.len() {
            let release = self.next_release(id).filter(|&release| release <= self.now);
            if let Some(release) = release.filter(|_| self.jobs.iter().all(|job| job.task != id)) {
                self.wakes[id].push(release);
                self.grant(id, release, self.work(id));
            }
        }
    }

    /// A thread that is behind does not sleep, so it goes on with the budget that it has.
    fn attend(&mut self, mut job: Job) {
        if job.work == 0 {
            self.finishes[job.task].push(self.now);
            self.stirred = true;
            if self.next_release(job.task).is_none_or(|release| release >= self.now) {
                self.look_for_miss(job.task);
                return self.jobs.retain(|other| other.task != job.task);
            }
            job.work = self.work(job.task);
            *self.job(job.task) = job;
        }
        if job.remaining == 0 {
            let was_wary = self.is_wary(job.task);
            self.look_for_miss(job.task);
            self.grant(job.task, job.release + self.tasks[job.task].period.unwrap().0, job.work);
            self.job(job.task).is_wary = was_wary;
        } else if self.policy == Policy::LlzlPlus {
            self.change_leg(&job);
        }
    }

    fn run(&mut self) {
        self.release();
        while self.now < DURATION || !self.jobs.is_empty() {
            while self.step() {}
            (self.now, self.stirred) = (self.now + 1, false);
            for job in self.jobs.iter_mut().filter(|job| job.cpu.is_some()) {
                (job.remaining, job.work) = (job.remaining - 1, job.work - 1);
            }
            for cpu in 0..self.cpus {
                self.running_on(&[cpu]).into_iter().for_each(|job| self.attend(job));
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
            ..Task::default()
        }
    }
}

prop_compose! {
    /// No lane holds two of these whole.
    fn heavy_task()(task in task(1), period in 10..30i64) -> Task {
        let (wcet, deadline) = (Span(period / 2 + 1), Span(period));
        Task { wcet, deadline, period: Some(deadline), cpus: None, actual: None, ..task }
    }
}

fn machine_and_tasks() -> impl Strategy<Value = (usize, Vec<Task>)> {
    use prop::collection::vec;
    let tasks = |cpus: usize| {
        let split = (vec(heavy_task(), cpus + 1), vec(task(cpus), 0..3));
        prop_oneof![2 => vec(task(cpus), 1..cpus * 5), 1 => split.prop_map(|(a, b)| [a, b].concat())]
    };
    (1..=4usize).prop_flat_map(move |cpus| (Just(cpus), tasks(cpus)))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 600,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_policy_schedules_as_the_naive_model_does(
        (cpus, mut tasks) in machine_and_tasks(),
        margin in 0..3i64,
        insisting in 0..8usize,
    ) {
        tasks.iter_mut().enumerate().for_each(|(id, task)| task.name = id.to_string());
        tasks.iter_mut().take(insisting).for_each(|task| task.habits.guarantee = true);
        let settings = Settings {
            margin: Span(margin),
            quantum: Span(1),
            duration: Some(Span(DURATION)),
            job_log: true,
            ..Settings::new(cpus)
        };
        let costs = Costs::new(Span(margin), 0.0);
        let grants = plan(&tasks, CpuSet::first(cpus), costs);
        for policy in Policy::ALL {
            let mut model = Model {
                tasks: &tasks,
                grants: &grants,
                stirred: false,
                policy,
                cpus,
                margin,
                now: 0,
                jobs: Vec::new(),
                last_cpu: vec![None; tasks.len()],
                wakes: vec![Vec::new(); tasks.len()],
                has_missed: false,
                finishes: vec![Vec::new(); tasks.len()],
                preemptions: 0,
            };
            model.run();
            let outcome = Simulation::new(&tasks, &settings).grants(Some(grants.clone())).run(policy);
            let found: Vec<_> = tasks.iter().map(|task| finishes(&outcome, &task.name)).collect();
            prop_assert_eq!(
                (found, outcome.preemptions), (model.finishes, model.preemptions), "{}", policy
            );
        }
    }
}
