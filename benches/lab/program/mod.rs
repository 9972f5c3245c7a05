//! A real-time program as users have one: a process of its own, whose threads ask for SCHED_DEADLINE and
//! then meet at a barrier. Under our scheduler it runs through `exec`.

mod player;
mod quirks;
mod script;

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use scx_llzl::clock::{now, sleep_until};
use scx_llzl::outcome::{Outcome, TaskOutcome};
use scx_llzl::run::table::{JobSample, Record, ThreadRecord};
use scx_llzl::time::{Instant, Span};

use self::player::Played;
#[allow(unused_imports)]
pub use self::player::{interrupt_every, play_if_asked};
pub use self::script::Program;
use self::script::Script;

impl Program {
    /// Runs it through the `exec` of the binary `scx_llzl`, or else as it is.
    pub fn run(&self, scx_llzl: Option<&Path>) -> Result<Record> {
        let this = std::env::current_exe()?;
        let mut command = Command::new(scx_llzl.unwrap_or(&this));
        if scx_llzl.is_some() {
            command.args(["exec", "--"]).arg(&this);
        }
        command.env(player::ASKED, "").stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn()?;
        child.stdin.take().context("no pipe")?.write_all(&serde_json::to_vec(self)?)?;
        let output = child.wait_with_output()?;
        ensure!(output.status.success(), "the program ended with {}", output.status);
        // SCHED_DEADLINE keeps a thread's share until its last deadline.
        let longest = self.threads.iter().map(|script| script.tag.period).max();
        sleep_until(now() + longest.unwrap_or_default());
        let (start, played) = serde_json::from_slice(&output.stdout)?;
        Ok(self.record(start, played))
    }

    fn record(&self, start: Instant, played: Vec<Played>) -> Record {
        let refused = played.iter().filter(|thread| thread.was_refused).count();
        let migrations = played.iter().map(|thread| thread.migrations).sum();
        let (mut tasks, mut threads, mut max_lateness_ns) = (Vec::new(), Vec::new(), Span::ZERO);
        for (script, played) in self.threads.iter().zip(played) {
            let jobs = samples(script, &played);
            let lateness = jobs.iter().map(|job| job.response() - script.tag.deadline);
            max_lateness_ns = lateness.clone().fold(max_lateness_ns, Span::max);
            tasks.push(TaskOutcome {
                name: script.name.clone(),
                jobs: jobs.len() as u64,
                missed: Some(lateness.filter(|&by| by > Span::ZERO).count() as u64),
                max_response_ns: jobs.iter().map(JobSample::response).max(),
                preemptions: played.preemptions,
            });
            let Played { tid, sleeps, listed, .. } = played;
            threads.push(ThreadRecord { tid, jobs, sleeps, listed });
        }
        let outcome = Outcome { migrations, max_lateness_ns, ..Outcome::of(tasks) };
        Record { outcome, refused, start, threads }
    }
}

fn samples(script: &Script, played: &Played) -> Vec<JobSample> {
    let sample = |(job, &(start, finish)): (&script::Job, &(Span, Span))| {
        let [grid, release, start, finish] =
            [job.grid, job.release.time().unwrap_or(start), start, finish]
                .map(|time| Instant::ZERO + time);
        JobSample { grid, release, start, finish }
    };
    script.jobs.iter().zip(&played.jobs).map(sample).collect()
}
