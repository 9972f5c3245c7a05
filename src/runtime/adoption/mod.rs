//! Taking tagged threads out of SCHED_FIFO and SCHED_RR, and giving them their classes back.
//! See docs/adopting.md.
//!
//! | When | Who gives a class back |
//! |---|---|
//! | A thread is untagged, or the agent ends in order | The agent |
//! | The agent is killed | Its `guardian` |
//! | Both are killed | `scx_llzl restore`, or the next agent |

mod class;
mod guardian;
mod receipt;

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use capctl::Cap;
use log::{debug, warn};
use smart_default::SmartDefault;

pub use self::class::HigherClass;
pub(crate) use self::class::Place;
use self::guardian::Guardian;
pub(crate) use self::guardian::guard;
use self::receipt::Receipt;
pub(crate) use self::receipt::Redeemed;
use super::thread::{self, Thread};
use crate::tag::Tid;
use crate::text::printable;

const FOLDER: &str = "/run/scx_llzl/adopted";

/// Gives back all that earlier agents owe. The caller must hold the lock that keeps out other agents.
pub(crate) fn restore_all() -> Redeemed {
    Redeemed::under(Path::new(FOLDER))
}

/// Why a thread cannot be tagged in the class that it has, if it cannot. `how` says how to ask for adoption.
pub(crate) fn obstacle(thread: &Thread, adopt: bool, how: &str) -> Option<String> {
    let (tid, class) = (thread.tid, thread.real_time_class()?);
    let step = match thread.policy {
        libc::SCHED_DEADLINE => "start its program under `scx_llzl exec`",
        _ if adopt => return None,
        _ => &format!("take it over with {how}"),
    };
    Some(format!(
        "thread {tid} is {class}, which is outside sched_ext; {step}, or make it ordinary first, with `chrt --other -p 0 {tid}`"
    ))
}

/// One agent's adopted threads. Dropping it gives them all back.
#[derive(SmartDefault)]
pub(crate) struct Adoptions {
    #[default(Path::new(FOLDER).join(std::process::id().to_string()))]
    folder: PathBuf,
    receipts: BTreeMap<Tid, Receipt>,
    guardian: Option<Guardian>,
    /// A thread that cannot be adopted is tried again and again, and must not fill the log.
    is_failing: bool,
}

impl Adoptions {
    /// Makes sure that whatever is adopted can be given back.
    pub fn prepare(&mut self) -> Result<()> {
        if self.guardian.as_mut().is_some_and(Guardian::is_alive) {
            return Ok(());
        }
        ensure!(thread::we_have(Cap::SYS_NICE), "the scheduler lacks CAP_SYS_NICE; grant it that");
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&self.folder);
        made.with_context(|| format!("cannot create {}", self.folder.display()))?;
        self.guardian = Some(Guardian::start().context("cannot start llzl-guardian")?);
        Ok(())
    }

    /// Whether a thread is the agent's or the guardian's, which need the classes that they have.
    pub fn is_own(&self, tid: Tid) -> bool {
        self.guardian.as_ref().is_some_and(|guardian| guardian.tid() == tid)
            || Path::new(&format!("/proc/self/task/{tid}")).exists()
    }

    /// The class that a thread in `place` is owed.
    pub fn owed(&self, tid: Tid, place: Place) -> Option<HigherClass> {
        self.receipts.get(&tid).filter(|_| place == Place::Ext).map(|receipt| receipt.class)
    }

    /// Adopts a thread that is SCHED_FIFO or SCHED_RR, and forgets one that has chosen another policy.
    /// Says whether it forgot.
    pub fn review(&mut self, thread: &Thread) -> bool {
        let outcome = match Place::of(thread.tid) {
            Place::Above(class) if class.is_adoptable() => self.take(thread, class),
            // The guardian may have been killed.
            Place::Ext if self.receipts.contains_key(&thread.tid) => self.prepare(),
            _ => return self.forget(thread.tid),
        };
        let was_failing = std::mem::replace(&mut self.is_failing, outcome.is_err());
        if let (Err(error), false) = (outcome, was_failing) {
            warn!("cannot adopt {} ({}): {error:#}", printable(&thread.name), thread.tid);
        }
        false
    }

    fn take(&mut self, known: &Thread, class: HigherClass) -> Result<()> {
        self.prepare()?;
        let receipt = Receipt::new(known, class);
        receipt.file(&self.folder).with_context(|| format!("cannot write in {FOLDER}"))?;
        self.receipts.insert(known.tid, receipt);
        // One that has changed meanwhile is left for the next review.
        if let Some(thread) = Thread::find(known.tid, known.start_time)
            && thread::is_sched_ext_settled()
            && Place::of(thread.tid) == Place::Above(class)
        {
            class.leave(&thread)?;
            // The kernel has just given it the slack of an ordinary thread.
            let _ = thread::set_timer_slack(thread.tid, 1);
            debug!("adopted {} ({}) from {class}", printable(&thread.name), thread.tid);
        }
        Ok(())
    }

    /// The thread `tid` has started `heir`, which gets the class that it would have inherited.
    pub fn bequeath(&self, tid: Tid, heir: Tid) {
        let owed = self.receipts.get(&tid).filter(|receipt| !receipt.class.reset_on_fork);
        if let Some(receipt) = owed.filter(|_| Place::of(heir) == Place::Ext) {
            let _ = receipt.class.enter(heir);
        }
    }

    /// The thread that was `old` has taken its leader's id and start time, in an exec.
    pub fn renumber(&mut self, old: Tid, thread: &Thread) {
        let Some(before) = self.receipts.remove(&old) else { return };
        let receipt = Receipt::new(thread, before.class);
        before.discard(&self.folder);
        let _ = receipt.file(&self.folder);
        self.receipts.insert(thread.tid, receipt);
    }

    /// Says whether the thread was owed anything.
    pub fn forget(&mut self, tid: Tid) -> bool {
        self.receipts.remove(&tid).inspect(|receipt| receipt.discard(&self.folder)).is_some()
    }

    pub fn give_back(&mut self, tid: Tid) {
        let _ = self.receipts.get(&tid).map(Receipt::redeem);
        self.forget(tid);
    }

    pub fn give_all_back(&mut self) {
        while let Some(&tid) = self.receipts.keys().next() {
            self.give_back(tid);
        }
    }
}

impl Drop for Adoptions {
    fn drop(&mut self) {
        self.give_all_back();
        let _ = fs::remove_dir(&self.folder);
    }
}
