//! Each name that the manual shows to users, used from outside the crate as its page says. Compiling
//! is the check, so nothing here is called.

#![allow(dead_code)]

use anyhow::Result;
use scx_llzl::outcome::Outcome;
use scx_llzl::policy::{self, Claim, Contest, Policy, Reason, Review, Rules, Ruling, View};
use scx_llzl::runtime::user::UserEngine;
use scx_llzl::sim::{self, Arrival, Late, Settings, Simulation};
use scx_llzl::time::{Instant, Span};
use scx_llzl::trace::{Event, Reader, Record, Writer};
use scx_llzl::workload::{self, Task};
use scx_llzl::{experiment, run};

struct Own;

impl Rules for Own {
    fn rank(&self, job: &Claim) -> i64 {
        (job.deadline - job.release - job.remaining).0
    }

    fn contend(&self, job: &Claim, contest: &Contest) -> Ruling {
        let time = contest.now + contest.margin;
        match contest.rivals().next() {
            Some(rival) if contest.waiting().next() == Some(job) => {
                Ruling::Preempt { victim: rival.id, reason: Reason::Priority }
            }
            _ => Ruling::Wait(Some(time)),
        }
    }

    fn review(&self, view: &View) -> Review {
        match view.waiting().next() {
            Some(job) if job.deadline < view.now => Review::Lose(job.id),
            Some(job) => Review::Promote(job.id),
            None => Review::Wait(None),
        }
    }

    fn keeps_allowances(&self) -> bool {
        false
    }
}

fn writing_a_policy(_: &policy::Machine, engine: UserEngine) {
    scx_llzl::run_user_engine(UserEngine {
        rules: |policy| Policy::rules(policy, Span::millis(1)),
        ..engine
    });
}

fn simulator(tasks: &[Task], policy: Policy) -> [Outcome; 5] {
    let settings = Settings { late: Late::Drop, ..Settings::new(2) };
    let mut jobs = |task: usize| Some(Arrival::of(&tasks[task], Instant::ZERO));
    [
        sim::simulate(tasks, policy, &Settings { late: Late::Stop, ..settings }),
        sim::Simulation::new(tasks, &settings).jobs(&mut jobs).run(policy),
        Simulation::new(tasks, &settings).trace(&mut |_| {}).run(policy),
        Simulation::new(tasks, &settings).run_rules("own", Box::new(Own)),
        Simulation::new(tasks, &settings).seed(1).run(policy),
    ]
}

fn run_from_rust(under: run::Under) -> Result<()> {
    let workload: workload::Workload =
        experiment::generate::Lifelike::new(2, 0.5).generate(1, 0)?;
    let options = run::table::Options::new(Span::secs(1));
    for thread in run::table::run_scenario(&workload, under, &options)?.threads {
        let _ = (thread.tid, thread.listed);
        let _ = thread.jobs.iter().map(|job| [job.release, job.start, job.finish]);
    }
    Ok(())
}

fn trace_format() -> Result<()> {
    let reader = Reader::open("in.trace")?;
    let mut writer = Writer::create("out.trace", reader.header())?;
    for record in reader {
        let record: Record = record?;
        let _: (Instant, &Event) = (record.time, &record.event);
        writer.write(&record)?;
    }
    Ok(writer.finish()?)
}
