//! Whose a thread is, and whose threads a rule is for.
//!
//! Anyone can give a thread any name, and through a link or a mount a program any path. So those
//! conditions choose only among the threads of users whom the administrator has chosen.

use std::fs;

use crate::runtime::thread::Thread;

const ROOT: u32 = 0;

/// A rule's `user`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Users {
    /// Root, and whoever is in a cgroup that the rule names and no user could have.
    Unnamed,
    One(u32),
    Any,
}

/// The user who answers for a thread, as our user namespace numbers users.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Owner {
    /// It may act as another for now, and become any other at any time.
    Root {
        acts_as: u32,
    },
    User(u32),
    /// It has gone, we may not look, or a setuid program has made it neither root nor its starter.
    Unknown,
}

impl Users {
    pub fn named(name: &str) -> Result<Self, String> {
        if name == "*" {
            return Ok(Self::Any);
        }
        let by_name = || Some(nix::unistd::User::from_name(name).ok()??.uid.as_raw());
        name.parse().ok().or_else(by_name).map(Self::One).ok_or_else(|| {
            format!("there is no user '{name}'; give a name, an id, or \"*\" for any user")
        })
    }

    pub fn include(self, owner: Owner) -> bool {
        match (self, owner) {
            (Self::Any, _) | (Self::Unnamed | Self::One(ROOT), Owner::Root { .. }) => true,
            (Self::One(uid), Owner::Root { acts_as: user } | Owner::User(user)) => uid == user,
            _ => false,
        }
    }

    /// Why a thread of `owner` is passed over, and what would change that.
    pub fn objection(self, owner: Owner) -> String {
        match (self, owner.uid()) {
            (_, None) => {
                "we cannot tell whose it is; that needs root, or the line user = \"*\"".into()
            }
            (Self::One(uid), Some(other)) => {
                format!("it belongs to user {other}, and the rule is for user {uid}")
            }
            (_, Some(other)) => format!(
                "it belongs to user {other}, and the rule names no user; if it is meant, add the line user = {other}"
            ),
        }
    }
}

impl Owner {
    pub fn of(thread: &Thread) -> Self {
        // In this order, since a program's starter is recorded before it can change its real user.
        match (thread.credentials(), thread.setuid_starter()) {
            (Ok(ids), Ok(starter)) => Self::from_ids(ids.real_uid, ids.effective_uid, starter),
            _ => Self::Unknown,
        }
    }

    /// A process can forge its `starter`, so that is believed only of one that is root already.
    fn from_ids(real: u32, effective: u32, starter: Option<u32>) -> Self {
        match (real, starter.filter(|&uid| uid != ROOT)) {
            (ROOT, None) => Self::Root { acts_as: effective },
            (ROOT, Some(starter)) => Self::User(starter),
            (_, Some(starter)) if starter != real => Self::Unknown,
            _ => Self::User(real),
        }
    }

    fn uid(self) -> Option<u32> {
        match self {
            Self::Root { .. } => Some(ROOT),
            Self::User(uid) => Some(uid),
            Self::Unknown => None,
        }
    }

    /// As a rule's `user`. Only the names in /etc/passwd are sure to be known when a machine boots.
    pub fn name(self) -> Option<String> {
        let id = self.uid()?.to_string();
        let accounts = fs::read_to_string("/etc/passwd").unwrap_or_default();
        let local = accounts.lines().find(|line| line.split(':').nth(2) == Some(&id));
        let name = local.and_then(|line| line.split(':').next());
        Some(name.filter(|name| name.parse::<u32>().is_err()).map_or(id, Into::into))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nobody_passes_for_another_by_a_setuid_program_or_a_forged_starter() {
        for (real, effective, starter, users) in [
            (0, 0, None, &[0][..]),
            (0, 7, None, &[0, 7]),
            (7, 7, None, &[7]),
            (7, 0, Some(7), &[7]),
            (0, 0, Some(7), &[7]),
            (7, 8, Some(7), &[7]),
            (8, 8, Some(7), &[]),
            (7, 7, Some(0), &[7]),
        ] {
            let owner = Owner::from_ids(real, effective, starter);
            let found = [0, 7, 8].into_iter().filter(|&uid| Users::One(uid).include(owner));
            assert_eq!(Vec::from_iter(found), users, "{real} {effective} {starter:?}");
            assert_eq!(Users::Unnamed.include(owner), users.contains(&0));
        }
    }
}
