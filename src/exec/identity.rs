//! What a caller may do. The supervisor may be root when its caller no longer is.

use std::io;

use capctl::{Cap, CapState};
use nix::errno::Errno;
use nix::unistd::{Gid, Uid, getegid, geteuid, getgroups, setegid, seteuid, setgroups};
use procfs::FromRead;
use procfs::process::{LimitValue, Limits};

use super::denial::Denial;
use crate::runtime::thread::{Credentials, Thread};
use crate::sys::sched_attr::SchedAttr;
use crate::tag::Tid;

#[derive(Debug, Clone)]
pub enum Identity {
    /// It has CAP_SYS_NICE and could become any user, so ours will do. That is quick to find out.
    Almighty,
    User {
        credentials: Credentials,
        /// It has CAP_SYS_NICE, and not merely in a user namespace of its own.
        privileged: bool,
    },
}

impl Identity {
    pub fn of(tid: Tid, in_our_user_namespace: bool) -> io::Result<Self> {
        let held = CapState::get_for_pid(tid)?.effective;
        let privileged = in_our_user_namespace && held.has(Cap::SYS_NICE);
        if privileged && held.has(Cap::SETUID) {
            return Ok(Self::Almighty);
        }
        Ok(Self::User { credentials: Credentials::of(tid)?, privileged })
    }

    /// Who the caller is, if that limits what it may do.
    fn unprivileged(&self) -> Option<&Credentials> {
        match self {
            Self::User { credentials, privileged: false } => Some(credentials),
            _ => None,
        }
    }

    /// Whether the kernel itself would give it SCHED_DEADLINE.
    pub fn is_privileged(&self) -> bool {
        self.unprivileged().is_none()
    }

    /// The checks that the scheduler cannot make, or that cannot wait until it is back.
    pub fn check_may_tag(&self, target: &Thread) -> Result<(), Denial> {
        let reason = match self.unprivileged() {
            None => return Ok(()),
            Some(user) if user.effective_uid == 0 => {
                "the caller is root, but has given up CAP_SYS_NICE; let it keep that"
            }
            Some(user) if !target.belongs_to(user.effective_uid) => {
                "it belongs to another user than the caller; ask as that user, or as root"
            }
            Some(_) if target.policy == libc::SCHED_DEADLINE => {
                "it has the real SCHED_DEADLINE, and the caller lacks CAP_SYS_NICE; ask as root"
            }
            Some(_) => return Ok(()),
        };
        Err(Denial(Errno::EPERM, reason.into()))
    }

    /// Whether the kernel will let the caller give `target` another policy than SCHED_DEADLINE.
    ///
    /// We never see how a call that is left to the kernel ends, and a refused one must keep the tag.
    pub fn may_change(&self, target: &Thread, attr: &SchedAttr) -> bool {
        let Some(user) = self.unprivileged() else { return true };
        target.belongs_to(user.effective_uid) && within_limits(target, attr)
    }

    /// Does `work` with the caller's user and groups, which are what the scheduler judges by.
    pub fn assume<T>(&self, work: impl FnOnce() -> T) -> nix::Result<T> {
        let Self::User { credentials, .. } = self else { return Ok(work()) };
        let Credentials { effective_uid, effective_gid, groups, .. } = credentials;
        let (uid, gid) = (Uid::from_raw(*effective_uid), Gid::from_raw(*effective_gid));
        let groups: Vec<Gid> = groups.iter().copied().map(Gid::from_raw).collect();
        let (own_uid, own_gid, own_groups) = (geteuid(), getegid(), getgroups()?);
        if (uid, gid, &groups) == (own_uid, own_gid, &own_groups) {
            return Ok(work());
        }
        let done = setgroups(&groups)
            .and_then(|()| setegid(gid))
            .and_then(|()| seteuid(uid))
            .map(|()| work());
        seteuid(own_uid).and_then(|()| setegid(own_gid)).and_then(|()| setgroups(&own_groups))?;
        done
    }
}

fn within_limits(target: &Thread, attr: &SchedAttr) -> bool {
    let Ok(limits) = Limits::from_file(target.path("limits")) else { return false };
    let allows = |limit, wanted: i64| match limit {
        LimitValue::Unlimited => true,
        LimitValue::Value(most) => wanted.unsigned_abs() <= most,
    };
    let nice = attr.nice.clamp(-20, 19);
    match attr.policy {
        libc::SCHED_FIFO | libc::SCHED_RR => {
            allows(limits.max_realtime_priority.soft_limit, attr.priority.into())
        }
        // RLIMIT_NICE counts from 1, at nice 19, to 40.
        _ => nice >= target.nice || allows(limits.max_nice_priority.soft_limit, (20 - nice).into()),
    }
}
