//! What each thread of a program does, job by job. Times count from the program's start.

use scx_llzl::run::table::DEFAULT_HEADROOM;
use scx_llzl::tag::Tag;
use scx_llzl::time::{Instant, Span};
use scx_llzl::workload::{Task, Workload};
use serde::{Deserialize, Serialize};

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Program {
    pub threads: Vec<Script>,
    /// How many counters and mutexes its steps name.
    pub counters: usize,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Script {
    pub name: String,
    pub tag: Tag,
    /// A signal interrupts it this often, as a profiler's does.
    pub signals: Option<Span>,
    pub jobs: Vec<Job>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Job {
    /// Its deadline counts from here.
    pub grid: Span,
    pub release: Release,
    pub steps: Vec<Step>,
}

/// A counter, and the number of the post that is waited for, from 0.
pub type Post = (usize, u64);

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub enum Release {
    At(Span),
    After(Post),
    /// `sched_yield` returns.
    Yield,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub enum Step {
    Work(Span),
    Nap(Span),
    Lock(usize),
    Unlock,
    Post(usize),
    Await(Post),
    Spin(Post),
}

impl Release {
    pub fn time(self) -> Option<Span> {
        if let Self::At(time) = self { Some(time) } else { None }
    }
}

/// What a job with this WCET burns at most. The rest pays for waking and sleeping.
pub fn burnt(wcet: Span) -> Span {
    wcet - DEFAULT_HEADROOM.min(wcet / 2)
}

/// `work` in equal parts, with one of `breaks` between each two.
pub fn broken(work: Span, breaks: &[&[Step]]) -> Vec<Step> {
    let part = Step::Work(work / (breaks.len() as i64 + 1));
    let rest = breaks.iter().flat_map(|steps| steps.iter().copied().chain([part]));
    [part].into_iter().chain(rest).collect()
}

impl Program {
    /// A thread for each of the periodic tasks, with its habits. Counter `n` has task `n`'s finishes.
    pub fn of(workload: &Workload, duration: Span) -> Self {
        let tasks = &workload.tasks;
        let script = |(index, task): (usize, &Task)| {
            let period = task.period.expect("every task is periodic");
            let grids = (0..).map(|number| task.release - Instant::ZERO + period * number);
            let jobs = (0..).zip(grids.take_while(|&grid| grid < duration));
            Script {
                name: task.name.clone(),
                tag: Tag { wcet: task.wcet, deadline: task.deadline, period },
                signals: None,
                jobs: jobs.map(|(number, grid)| job(workload, index, number, grid)).collect(),
            }
        };
        Self { threads: tasks.iter().enumerate().map(script).collect(), counters: tasks.len() }
    }
}

fn job(workload: &Workload, index: usize, number: u64, grid: Span) -> Job {
    let (tasks, habits) = (&workload.tasks, &workload.tasks[index].habits);
    let most = tasks[index].actual.unwrap_or(burnt(tasks[index].wcet));
    let draw = workload.draw(index, number, most);
    let (mut steps, mut work) = (Vec::new(), draw.work);
    if let Some(lock) = &habits.lock {
        let mutex = tasks.iter().position(|task| task.habits.lock.as_ref() == Some(lock));
        let hold = habits.hold.unwrap_or(work).min(work);
        steps.extend([Step::Lock(mutex.unwrap_or(index)), Step::Work(hold), Step::Unlock]);
        work -= hold;
    }
    let naps = if habits.wait > Span::ZERO { habits.waits as usize } else { 0 };
    let nap = [Step::Nap(habits.wait / i64::from(habits.waits))];
    steps.extend(broken(work, &vec![&nap[..]; naps]));
    steps.extend(
        tasks.iter().any(|it| it.habits.follows == Some(index)).then_some(Step::Post(index)),
    );
    let follow = |leader| Release::After((leader, number));
    Job { grid, release: habits.follows.map_or(Release::At(grid + draw.offset), follow), steps }
}
