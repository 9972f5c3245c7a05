//! The answer to each filtered system call.
//!
//! Whatever does not concern SCHED_DEADLINE or a tagged thread is left to the kernel, which then
//! checks it against the caller's own privileges. So are arguments that the kernel refuses unread.

use libseccomp::ScmpNotifData;
use nix::errno::Errno;

use super::attr::{self, KEEP_PARAMS, KEEP_POLICY, Reservation, UTIL_CLAMP};
use super::caller::Caller;
use super::denial::{Denial, say};
use super::filter::{Call, PROBE};
use super::ledger::Ledger;
use super::link::Reply;
use crate::runtime::control;
use crate::runtime::thread::Thread;
use crate::sys::sched_attr::{DYNAMIC, RESET_ON_FORK, SchedAttr, has_dynamic_flag};
use crate::tag::Tid;

pub enum Answer {
    Value(i32),
    LeaveToKernel,
}

const DONE: nix::Result<Answer> = Ok(Answer::Value(0));
const UNTOUCHED: nix::Result<Answer> = Ok(Answer::LeaveToKernel);

pub fn answer(caller: &Caller, data: &ScmpNotifData, ledger: &mut Ledger) -> nix::Result<Answer> {
    // The kernel ignores the upper half of a register that holds an int.
    let [tid, second, third, fourth, ..] = data.args;
    let target = match tid as Tid {
        PROBE => return DONE,
        ..0 => return UNTOUCHED,
        tid => caller.target(tid, &mut ledger.last_caller),
    };
    let (Some(call), Ok(target)) = (Call::of(data), target) else { return UNTOUCHED };
    let mut request = Request { caller, target, ledger };
    match call {
        Call::SetAttr if second != 0 && third as u32 == 0 => request.set_attr(second),
        Call::GetAttr if second != 0 => match fourth as u32 {
            0 => request.get_attr(second, third as u32, false),
            DYNAMIC if has_dynamic_flag() => request.get_attr(second, third as u32, true),
            _ => UNTOUCHED,
        },
        Call::SetParam => request.set_param(second),
        Call::SetScheduler => request.set_scheduler(second as i32, third),
        Call::GetScheduler => request.get_scheduler(),
        _ => UNTOUCHED,
    }
}

struct Request<'a> {
    caller: &'a Caller<'a>,
    target: Thread,
    ledger: &'a mut Ledger,
}

impl Request<'_> {
    fn set_attr(&mut self, address: u64) -> nix::Result<Answer> {
        let attr = match attr::copy(|buffer| self.caller.read(address, buffer)) {
            Ok(attr) => attr,
            Err(Errno::E2BIG) => return self.refuse_size(address),
            Err(errno) => return self.unreadable(errno),
        };
        let keeps = attr.flags & (KEEP_POLICY | KEEP_PARAMS) != 0;
        let (attr, old) = match keeps.then(|| self.ledger.look_up(&self.target)) {
            Some(None) => return UNTOUCHED,
            Some(Some(old)) if attr.policy >= 0 => (old.completing(&attr), Some(old)),
            _ => (attr, None),
        };
        // With its parameters kept, a thread keeps its policy too, once the new one has been checked.
        let stays = attr.flags & KEEP_PARAMS != 0 && attr::is_other_policy(&attr);
        if attr.policy != libc::SCHED_DEADLINE && !stays {
            return if attr.flags & KEEP_PARAMS != 0 {
                Err(Errno::EINVAL)
            } else {
                self.change_policy(&attr)
            };
        }
        match self.reserve(&attr, old) {
            Ok(()) => DONE,
            Err(denial) => Err(denial.report(&self.target)),
        }
    }

    fn reserve(&mut self, attr: &SchedAttr, old: Option<Reservation>) -> Result<(), Denial> {
        let reservation = Reservation::asked_by(attr)?;
        let identity = self.caller.identity();
        let identity = identity.map_err(|errno| Denial(errno, "the caller has gone".into()))?;
        identity.check_may_tag(&self.target)?;
        let unclamp = self.clamp(attr)?;
        if old == Some(reservation) {
            return Ok(());
        }
        self.ledger.reserve(&self.target, reservation, identity).inspect_err(|_| {
            let _ = unclamp.map(|before| before.apply_to(self.target.tid));
        })
    }

    /// Has the kernel check and set any clamps on utilisation. Gives the request that would undo that.
    fn clamp(&self, attr: &SchedAttr) -> Result<Option<SchedAttr>, Denial> {
        if attr.flags & UTIL_CLAMP == 0 {
            return Ok(None);
        }
        let flags = KEEP_POLICY | KEEP_PARAMS | attr.flags & UTIL_CLAMP;
        let only_clamps = |from: &SchedAttr| SchedAttr {
            flags,
            util_min: from.util_min,
            util_max: from.util_max,
            ..Default::default()
        };
        let before = SchedAttr::of(self.target.tid).ok();
        let refused = |errno| Denial(errno, "the kernel refuses its clamps on utilisation".into());
        only_clamps(attr).apply_to(self.target.tid).map_err(refused)?;
        Ok(before.as_ref().map(only_clamps))
    }

    /// SCHED_DEADLINE has no parameters that this call could give.
    fn set_param(&mut self, address: u64) -> nix::Result<Answer> {
        let is_readable = self.caller.read(address, &mut [0; size_of::<u32>()]).is_ok();
        if is_readable && self.ledger.look_up(&self.target).is_some() {
            Err(Errno::EINVAL)
        } else {
            UNTOUCHED
        }
    }

    /// Like the kernel, tells the caller which size is understood.
    fn refuse_size(&self, address: u64) -> nix::Result<Answer> {
        let _ = self.caller.write(address, &(SchedAttr::SIZE as u32).to_ne_bytes());
        let reason = "the size of its struct sched_attr is unknown; set it to 48 or 56";
        Err(Denial(Errno::E2BIG, reason.into()).report(&self.target))
    }

    fn unreadable(&self, errno: Errno) -> nix::Result<Answer> {
        if errno == Errno::EPERM {
            let message = "its request is left to the kernel, because we may not read its memory; run `exec` as root, or set kernel.yama.ptrace_scope to 0";
            say(&self.target, message);
        }
        UNTOUCHED
    }

    fn set_scheduler(&mut self, policy: i32, address: u64) -> nix::Result<Answer> {
        let mut priority = [0; size_of::<u32>()];
        if self.caller.read(address, &mut priority).is_err() {
            return UNTOUCHED;
        }
        let (policy, priority) =
            (policy & !libc::SCHED_RESET_ON_FORK, u32::from_ne_bytes(priority));
        self.change_policy(&SchedAttr {
            policy,
            priority,
            nice: self.target.nice,
            ..Default::default()
        })
    }

    fn change_policy(&mut self, attr: &SchedAttr) -> nix::Result<Answer> {
        if attr::is_other_policy(attr) && self.caller.identity()?.may_change(&self.target, attr) {
            self.ledger.release(&self.target);
        }
        UNTOUCHED
    }

    fn get_attr(&mut self, address: u64, room: u32, dynamic: bool) -> nix::Result<Answer> {
        let reservation = self.ledger.look_up(&self.target);
        let Some(reservation) = reservation.filter(|_| attr::is_valid_size(room as usize)) else {
            return UNTOUCHED;
        };
        let mut shown = reservation.shown(SchedAttr::of(self.target.tid)?, room as usize);
        let tid = self.target.tid;
        if dynamic && let Reply::Done(Some(job)) = self.ledger.link.ask(|| control::get(tid)) {
            shown.runtime = job.job_remaining.0.unsigned_abs();
            shown.deadline = job.job_deadline.0.unsigned_abs();
        }
        match self.caller.write(address, &{ shown }.bytes()[..shown.size as usize]) {
            Ok(()) => DONE,
            Err(errno) => self.unreadable(errno),
        }
    }

    fn get_scheduler(&mut self) -> nix::Result<Answer> {
        let Some(Reservation { flags, .. }) = self.ledger.look_up(&self.target) else {
            return UNTOUCHED;
        };
        let reset = if flags & RESET_ON_FORK != 0 { libc::SCHED_RESET_ON_FORK } else { 0 };
        Ok(Answer::Value(libc::SCHED_DEADLINE | reset))
    }
}
