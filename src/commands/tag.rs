//! `tag` and `untag`: make running threads real-time, and ordinary again.

use crate::clock::{now, wait_for};
use crate::runtime::control::{self, Guarantee, PENDING};
use crate::runtime::preflight::Machine;
use crate::tag::{Tag, Tid, Wishes};
use crate::text::printable;
use crate::time::Span;

const PATIENCE: Span = Span::secs(2);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The most CPU time that one job needs, such as 250us or 1.5ms
    #[arg(long, value_name = "T")]
    wcet: Span,
    /// How soon after its release a job must finish
    #[arg(long, value_name = "T")]
    deadline: Span,
    /// The least time between two releases [default: the deadline]
    #[arg(long, value_name = "T")]
    period: Option<Span>,
    #[command(flatten)]
    wishes: Wishes,
    /// Take the threads out of SCHED_FIFO or SCHED_RR, now or later; they get it back when untagged
    #[arg(long)]
    adopt: bool,
    #[command(flatten)]
    threads: Threads,
}

/// The threads that `tag` or `untag` changes.
#[derive(Debug, clap::Args)]
pub struct Threads {
    /// Thread ids, as `ps -eLo tid,comm` shows them; a process id means its main thread only
    #[arg(value_name = "TID", required = true, value_parser = clap::value_parser!(Tid).range(1..))]
    tids: Vec<Tid>,
}

impl Threads {
    pub fn untag(self) -> anyhow::Result<()> {
        Ok(control::untag(&self.tids()?)?)
    }

    /// Each id once. Fails where ids would mean other threads to the scheduler.
    fn tids(mut self) -> anyhow::Result<Vec<Tid>> {
        if let Err(foreign) = Machine::this().check_pid_namespace() {
            control::status()?;
            return Err(foreign);
        }
        self.tids.sort_unstable();
        self.tids.dedup();
        Ok(self.tids)
    }
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let tag = Tag::new(self.wcet, self.deadline, self.period)?;
        let tids = self.threads.tids()?;
        let wishes = Wishes { adopt: self.adopt, ..self.wishes };
        let accepted = control::tag_with(&tids, tag, &wishes)?;
        if let Some(warning) = accepted.warning {
            eprintln!("warning: {}", printable(&warning));
        }
        if accepted.guarantee == Guarantee::Pending {
            eprintln!("note: {}", when_covered(tids[0]));
        }
        Ok(())
    }
}

/// Waits a little for a guarantee that is pending, and says from when it holds.
fn when_covered(tid: Tid) -> String {
    let (tagged, mut guarantee) = (now(), None);
    wait_for(tagged + PATIENCE, Span::millis(1), || {
        guarantee = control::get(tid).ok().flatten().map(|thread| thread.guarantee);
        guarantee != Some(Guarantee::Pending)
    });
    if guarantee != Some(Guarantee::InForce) {
        return PENDING.into();
    }
    format!("the guarantee covers the jobs released from now, {} after the tag", now() - tagged)
}
