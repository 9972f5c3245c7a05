//! Who may tag which threads.

use anyhow::Result;
use nix::sys::socket::UnixCredentials;
use nix::unistd::Group;

use crate::bad_input;
use crate::runtime::control::{Refusal, RefusalKind};
use crate::runtime::thread::Thread;

/// Root may tag any thread. Members of one group may tag their own, within a cap.
pub struct Access {
    group: Option<(String, u32)>,
    /// In CPUs, for all members together.
    pub cap: f64,
}

impl Access {
    /// `group` is a name or a number.
    pub fn new(group: Option<&str>, cap: f64) -> Result<Self> {
        let Some(name) = group else { return Ok(Self { group: None, cap }) };
        let named = Group::from_name(name).ok().flatten().map(|group| group.gid.as_raw());
        match named.or(name.parse().ok()) {
            Some(gid) => Ok(Self { group: Some((name.into(), gid)), cap }),
            None => bad_input!("--group: there is no group '{name}'; create it with groupadd"),
        }
    }

    /// Whether `peer` may change tags at all.
    pub fn admit_peer(&self, peer: UnixCredentials) -> Result<(), Refusal> {
        let uid = peer.uid();
        let message = match &self.group {
            _ if uid == 0 => return Ok(()),
            Some((_, gid)) if is_member(peer, *gid) => return Ok(()),
            Some((name, _)) => {
                format!(
                    "only root and the group {name} may tag threads; use sudo, or add user {uid} to it"
                )
            }
            None => format!(
                "only root may tag threads, and this is user {uid}; use sudo, or start the scheduler with --group"
            ),
        };
        Err(Refusal { kind: RefusalKind::NotPermitted, message })
    }
}

pub fn check_owner(uid: u32, thread: &Thread) -> Result<(), Refusal> {
    if uid == 0 || thread.belongs_to(uid) {
        return Ok(());
    }
    let message =
        format!("thread {} belongs to another user; only root may change its tag", thread.tid);
    Err(Refusal { kind: RefusalKind::NotPermitted, message })
}

/// The socket gives only the primary group. The others are read from the peer's process, whose id
/// may since have passed to another, so that must still be the same user's.
fn is_member(peer: UnixCredentials, gid: u32) -> bool {
    let process = || Thread::open(peer.pid()).and_then(|process| process.credentials());
    peer.gid() == gid
        || process().is_ok_and(|ids| ids.effective_uid == peer.uid() && ids.groups.contains(&gid))
}
