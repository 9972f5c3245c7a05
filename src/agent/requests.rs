//! Answering the control socket's requests.

use std::collections::BTreeSet;

use log::info;
use nix::sys::socket::UnixCredentials;

use super::access::{Access, check_owner};
use super::tags::Tags;
use super::vetting::no_such_thread;
use crate::runtime::Settings;
use crate::runtime::bpf::Bpf;
use crate::runtime::control::{Accepted, Refusal, RefusalKind, Request, Response, Setup, Status};
use crate::runtime::journal::Origin;
use crate::runtime::thread::Thread;
use crate::tag::{Tag, Tid, Wishes};
use crate::text::printable;
use crate::time::Span;

/// Allows for rounding, so that tags may add up to the cap exactly.
const EPSILON: f64 = 1e-9;

pub struct Desk<'a> {
    pub settings: &'a Settings,
    pub access: &'a Access,
    pub tags: &'a mut Tags,
    pub bpf: &'a Bpf,
}

impl Desk<'_> {
    pub fn answer(&mut self, request: Request, peer: UnixCredentials) -> Response {
        self.tags.refresh(self.bpf);
        let accepted = match request {
            Request::Tag { tids, tag, wishes } => self.tag(tids, (tag, wishes), peer),
            Request::Untag { tids } => self.untag(tids, peer).map(|()| Accepted::default()),
            Request::Get { tid } => return Response::Threads(self.tags.list(tid..=tid, self.bpf)),
            Request::List => return Response::Threads(self.tags.list(.., self.bpf)),
            Request::Status => return Response::Status(self.status()),
            Request::Setup => return Response::Setup(Setup::new(self.settings, &self.bpf.layout)),
        };
        match accepted {
            Ok(accepted) => Response::Done(accepted),
            Err(refusal) => {
                // Anyone can earn the other kinds, and so could fill the log.
                if refusal.kind == RefusalKind::Busy {
                    info!("refused a tag: {}", printable(&refusal.message));
                }
                Response::Refused(refusal)
            }
        }
    }

    fn status(&self) -> Status {
        let Settings { policy, engine, .. } = *self.settings;
        let (margin_ns, domains) = (self.settings.margin(), self.bpf.layout.shown());
        Status { pid: std::process::id(), policy, engine, margin_ns, domains }
    }

    /// The threads that a request names, if the peer may change them all.
    fn threads(&self, tids: Vec<Tid>, peer: UnixCredentials) -> Result<Vec<Thread>, Refusal> {
        self.access.admit_peer(peer)?;
        let open = |tid| {
            // A thread under `exec` may retag itself within a job, so spare it a look at /proc.
            let thread = self
                .tags
                .of(tid)
                .map_or_else(|| Thread::open(tid), |held| held.thread.with_current_policy());
            let thread = thread.ok().filter(|thread| !thread.is_exiting());
            let thread = thread.ok_or_else(|| no_such_thread(tid))?;
            check_owner(peer.uid(), &thread).map(|()| thread)
        };
        BTreeSet::from_iter(tids).into_iter().map(open).collect()
    }

    fn tag(
        &mut self,
        tids: Vec<Tid>,
        (tag, wishes): (Tag, Wishes),
        peer: UnixCredentials,
    ) -> Result<Accepted, Refusal> {
        if wishes.allowance.is_some_and(|allowance| allowance < Span::ZERO) {
            let message = "the allowance is negative; give zero or more".into();
            return Err(Refusal { kind: RefusalKind::Invalid, message });
        }
        tag.check().map_err(|error| Refusal { kind: RefusalKind::Invalid, message: error.0 })?;
        let threads = self.threads(tids, peer)?;
        let origin = if peer.uid() == 0 { Origin::Root } else { Origin::Member };
        if origin == Origin::Member {
            self.check_cap(&threads, tag)?;
        }
        self.tags.add(threads, (tag, wishes), origin, self.bpf)
    }

    fn check_cap(&self, threads: &[Thread], tag: Tag) -> Result<(), Refusal> {
        let kept = self.tags.all().filter(|held| held.origin == Origin::Member);
        let kept = kept
            .filter(|held| threads.binary_search_by_key(&held.thread.tid, |new| new.tid).is_err());
        let held = kept.fold(0.0, |sum, held| sum + held.tag.utilisation());
        let asked = tag.utilisation() * threads.len() as f64;
        if held + asked <= self.access.cap + EPSILON {
            return Ok(());
        }
        let [held, asked, cap] = [held, asked, self.access.cap].map(|share| share * 100.0);
        let message = format!(
            "the group holds {held:.1}% of a CPU, and {asked:.1}% more would pass its cap of {cap:.1}%; untag a thread, or raise --group-cap"
        );
        Err(Refusal { kind: RefusalKind::Busy, message })
    }

    fn untag(&mut self, tids: Vec<Tid>, peer: UnixCredentials) -> Result<(), Refusal> {
        let tids: Vec<Tid> = self.threads(tids, peer)?.iter().map(|thread| thread.tid).collect();
        if let Some(tid) = tids.iter().find(|&&tid| self.tags.of(tid).is_none()) {
            let message =
                format!("thread {tid} is not tagged; `scx_llzl list` shows those that are");
            return Err(Refusal { kind: RefusalKind::NotTagged, message });
        }
        self.tags.remove(&tids, self.bpf);
        Ok(())
    }
}
