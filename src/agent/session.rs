//! One stay in the kernel: load, serve until told to stop, and unload.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use anyhow::{Context, Result};
use itertools::Itertools;
use log::{info, warn};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::Signal;
use nix::sys::signalfd::SignalFd;
use nix::sys::time::TimeSpec;
use scx_utils::UserExitInfo;
use sd_notify::NotifyState;

use super::access::Access;
use super::census::Census;
use super::margin::Lapses;
use super::notices::Notices;
use super::recorder::Recorder;
use super::requests::Desk;
use super::rescue;
use super::rules::Rules;
use super::tags::Tags;
use super::watch::Watch;
use crate::clock::{now, sleep_until};
use crate::runtime::bpf::{Bpf, MAX_TAGS, Ring};
use crate::runtime::control::Server;
use crate::runtime::domains::Layout;
use crate::runtime::stats::Meter;
use crate::runtime::user::UserEngine;
use crate::runtime::{Settings, bandwidth, presence};
use crate::sys::bpf::{exit_info, intf};
use crate::tag::Tid;
use crate::time::Span;

/// Long enough for the supervisors of `exec` to have looked for us twice.
const CALLING_BACK: Span = Span::millis(250);
/// Long enough for those supervisors to give their threads SCHED_DEADLINE.
const HANDING_OVER: Span = Span::millis(5);

/// What outlasts a reload of the BPF half.
pub struct Agent {
    pub settings: Settings,
    pub signals: SignalFd,
    pub server: Server,
    pub access: Access,
    pub tags: Tags,
    pub rules: Option<Rules>,
    pub notices: Notices,
    pub recorder: Recorder,
    pub watch: Watch,
    /// To be said once the scheduler has loaded, so that a failure to load stands alone.
    pub why_this_margin: Option<String>,
    pub lapses: Lapses,
    pub meter: Arc<Meter>,
}

/// Why a session ended, if not with an error.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Ending {
    Stopped,
    /// A CPU has come or gone under the user engine.
    Reload,
}

struct Rings {
    events: Ring<intf::event>,
    notices: Ring<Tid>,
    alerts: Ring<intf::alert>,
}

impl Agent {
    pub fn run_sessions(
        &mut self,
        mut census: Census,
        user_engine: Option<&UserEngine>,
    ) -> Result<()> {
        while self.session(census, user_engine)? == Ending::Reload {
            info!("the CPUs have changed; loading again");
            census = Census::take(&self.settings)?;
        }
        Ok(())
    }

    fn session(&mut self, census: Census, user_engine: Option<&UserEngine>) -> Result<Ending> {
        let policy = self.settings.policy;
        let keeps_allowances =
            user_engine.is_none_or(|engine| (engine.rules)(policy).keeps_allowances());
        let mut bpf = Bpf::load(&self.settings, census.layout.clone(), keeps_allowances)?;
        let maps = &bpf.skel.maps;
        let rings = Rings {
            events: Ring::new(&maps.events)?,
            notices: Ring::new(&maps.notices)?,
            alerts: Ring::new(&maps.alerts)?,
        };
        let early_presence = make_room()?;
        bpf.attach()?;
        let decider = user_engine.map(|engine| engine.start(&bpf, &self.settings)).transpose();
        // The kernel tells scx_rustland_core only of changes that come after it has begun to load.
        if user_engine.is_some() && census.is_stale() {
            return Ok(Ending::Reload);
        }
        let mut decider = decider?;
        let rescue = rescue::start_if_needed(&bpf, true)?;
        bpf.follow_cpus();
        self.meter.watch(&bpf);
        self.recorder.begin(&bpf.layout);
        self.tags.install(&bpf);
        if let Some(rules) = &mut self.rules {
            rules.apply_to_all(&mut self.tags, &bpf);
        }
        self.announce(&bpf.layout);
        let presence = early_presence.map_or_else(announce_presence, Ok)?;
        if let Err(error) = sd_notify::notify(&[NotifyState::Ready]) {
            warn!("cannot tell systemd that the scheduler is ready ({error}); check NOTIFY_SOCKET");
        }

        let stopped = self.serve(&mut bpf, &rings, decider.as_ref().map(AsFd::as_fd));

        drop(rescue);
        // First, so that threads under `exec` go straight from us to SCHED_DEADLINE.
        drop(presence);
        // Unloading puts every job to sleep, which is no part of the record.
        self.recorder.collect(&rings.events, &bpf);
        self.tags.uninstall(&bpf);
        self.meter.unwatch();
        // Any may be under `exec`, since a tag from `tag` does not say so.
        if self.tags.all().next().is_some() {
            sleep_until(now() + HANDING_OVER);
        }
        // The kernel's unload waits for ordinary threads of its own, which may need rescuing too.
        let _rescue = rescue::start_if_needed(&bpf, false);
        let exit = match &mut decider {
            Some(decider) => decider.stop()?,
            None => exit_info(&bpf.skel),
        };
        drop(bpf);
        match exit {
            Some(exit) if !stopped? => explain(&exit),
            _ => Ok(Ending::Stopped),
        }
    }

    fn announce(&mut self, layout: &Layout) {
        if let Some(reason) = self.why_this_margin.take() {
            info!("{reason}");
        }
        let (policy, engine) = (self.settings.policy, self.settings.engine.name());
        let (domains, margin) = (shown(layout), self.settings.margin());
        info!(
            "scheduling by {policy} ({engine} engine, margin {margin}) on {domains}; Ctrl-C stops"
        );
    }

    /// Returns true on a signal to stop, and false once the scheduler or `worker` has ended.
    fn serve(&mut self, bpf: &mut Bpf, rings: &Rings, worker: Option<BorrowedFd>) -> Result<bool> {
        loop {
            self.watch.note_tags(&self.tags);
            bpf.poll_timers(self.tags.all().next().is_some()).context("cannot poll the timers")?;
            let worker_ended = self.sleep(rings, worker, bpf)?;
            while let Some(signal) = self.signals.read_signal()? {
                match &mut self.rules {
                    _ if signal.ssi_signo != Signal::SIGHUP as u32 => return Ok(true),
                    Some(rules) => rules.reload(&mut self.tags, bpf),
                    None => info!("SIGHUP: there is no --config to read again"),
                }
            }
            let mut noticed = Vec::new();
            rings.notices.drain(MAX_TAGS, |tid| noticed.push(tid));
            if worker_ended || exit_info(&bpf.skel).is_some() {
                return Ok(false);
            }
            self.watch.attend(&rings.alerts, &mut self.tags, bpf);
            self.lapses.attend(self.settings.margin(), bpf);
            if bpf.follow_cpus() {
                info!("the CPUs have changed; jobs now use {}", shown(&bpf.layout));
                bpf.poll_timers(true).context("cannot poll the timers on another CPU")?;
                self.tags.follow_cpus(bpf);
            }
            self.notices.attend(noticed, self.rules.as_mut(), &mut self.tags, bpf);
            bpf.follow_caps()?;
            let Self { settings, access, tags, server, recorder, .. } = self;
            let mut desk = Desk { settings, access, tags, bpf };
            // Collecting first means that the trace holds all that came before any request.
            recorder.collect(&rings.events, bpf);
            server.serve(|request, peer| desk.answer(request, peer));
        }
    }

    /// Waits for anything to do. Says whether `worker` has ended.
    fn sleep(&self, rings: &Rings, worker: Option<BorrowedFd>, bpf: &Bpf) -> Result<bool> {
        let own = [
            self.signals.as_fd(),
            rings.notices.as_fd(),
            rings.events.as_fd(),
            rings.alerts.as_fd(),
        ];
        let readable = worker.into_iter().chain(own).map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let mut fds: Vec<PollFd> = readable.chain(self.server.interests()).collect();
        let rules_due = self.notices.due(self.rules.as_ref());
        let due = [self.server.due(), self.recorder.due(), self.watch.due(), rules_due]
            .into_iter()
            .chain([bpf.timer_due(), bpf.caps_due()])
            .flatten()
            .min();
        match ppoll(&mut fds, due.map(|due| TimeSpec::from_duration((due - now()).to_std())), None)
        {
            Ok(_) | Err(Errno::EINTR) => Ok(worker.is_some() && fds[0].any() == Some(true)),
            Err(error) => Err(error.into()),
        }
    }
}

fn shown(layout: &Layout) -> String {
    let domains = layout.shown().iter().join(":");
    if domains.is_empty() { "no CPU".into() } else { format!("CPUs {domains}") }
}

fn announce_presence() -> Result<File> {
    presence::announce().context("cannot tell `exec` that the scheduler is here")
}

/// Threads under `exec` have the real SCHED_DEADLINE while we are away, and may hold the bandwidth that
/// loading needs. Then we have to call them back before we are ready.
fn make_room() -> Result<Option<File>> {
    if bandwidth::check().is_ok() {
        return Ok(None);
    }
    let (period, presence) = (bandwidth::longest_period(), announce_presence()?);
    sleep_until(now() + CALLING_BACK);
    bandwidth::check()?;
    sleep_until(now() + period);
    Ok(Some(presence))
}

/// Prints the kernel's reason for unloading us, and its dump if there is one.
fn explain(exit: &UserExitInfo) -> Result<Ending> {
    let ejected = "the kernel ejected the scheduler, and its own has taken over; tags return at the next start";
    exit.report().context(ejected)?;
    anyhow::ensure!(exit.should_restart(), "{ejected}; its reason is above");
    Ok(Ending::Reload)
}
