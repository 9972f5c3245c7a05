//! Why a tag may be refused, apart from admission and from who asks.

use std::io;

use super::held::Held;
use super::planner::Planner;
use crate::rules::ADOPT_KEY;
use crate::runtime::adoption::{Adoptions, obstacle};
use crate::runtime::bpf::{Bpf, MAX_TAGS};
use crate::runtime::control::{Refusal, RefusalKind, no_own_guarantee};
use crate::runtime::journal::Origin;
use crate::tag::{Tid, Wishes};

pub fn check_guarantee(wishes: Wishes, planner: &Planner, bpf: &Bpf) -> Result<(), Refusal> {
    if wishes.guarantee && !bpf.keeps_allowances {
        let message = no_own_guarantee(planner.platform.policy);
        return Err(Refusal { kind: RefusalKind::Invalid, message });
    }
    Ok(())
}

pub fn check_kind(new: &Held, adoptions: &Adoptions) -> Result<(), Refusal> {
    let (tid, adopt) = (new.thread.tid, new.wishes.adopt);
    let message = if new.thread.is_kernel_thread() {
        Some(format!("thread {tid} is the kernel's own; tag a program's thread"))
    } else if adopt && adoptions.is_own(tid) {
        Some(format!("thread {tid} is the scheduler's own; adopt another program's"))
    } else {
        let how = if new.origin == Origin::Rule { ADOPT_KEY } else { "`tag --adopt`" };
        obstacle(&new.thread, adopt, how)
    };
    message.map_or(Ok(()), |message| Err(Refusal { kind: RefusalKind::Invalid, message }))
}

pub fn check_count(tagged: usize, fresh: usize) -> Result<(), Refusal> {
    if tagged + fresh > MAX_TAGS {
        let message = format!(
            "{tagged} threads are tagged, and {fresh} more would pass the limit of {MAX_TAGS}; untag some"
        );
        return Err(Refusal { kind: RefusalKind::Busy, message });
    }
    Ok(())
}

/// Starts the guardian, if it is needed and not yet there.
pub fn check_adoption(wishes: Wishes, adoptions: &mut Adoptions) -> Result<(), Refusal> {
    if wishes.adopt
        && let Err(error) = adoptions.prepare()
    {
        let message = format!("no thread can be adopted: {error:#}");
        return Err(Refusal { kind: RefusalKind::NotPermitted, message });
    }
    Ok(())
}

pub fn no_such_thread(tid: Tid) -> Refusal {
    let message = format!("no such thread: {tid}; `ps -eLo tid,comm` lists the threads' ids");
    Refusal { kind: RefusalKind::NoSuchThread, message }
}

pub fn failure_to_tag(tid: Tid, error: &io::Error) -> Refusal {
    match error.raw_os_error() {
        Some(libc::ESRCH) => no_such_thread(tid),
        _ => Refusal {
            kind: RefusalKind::Busy,
            message: format!("cannot tag thread {tid}: {error}"),
        },
    }
}
