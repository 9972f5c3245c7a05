//! Watching a target until it ends, the time is up, or the user has seen enough.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::os::fd::AsFd;
use std::process::{Child, Command};

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::{Pid, gettid};

use super::event::{Event, Kind, Label};
use super::facts::Facts;
use super::history::{Cause, Histories, Seen};
use super::target::{Target, family};
use super::tracefs::Tracer;
use crate::bad_input;
use crate::clock::{now, wait_for};
use crate::runtime::control;
use crate::runtime::preflight::Machine;
use crate::runtime::thread::{self, Thread};
use crate::tag::Tid;
use crate::time::{Instant, Span};

/// How often the buffer is read.
const POLL_MS: u8 = 50;
/// How often /proc is read again for changes that no event announces.
const REFRESH: Span = Span::secs(1);
/// The same for a cgroup's list of threads, which is cheaper.
const CGROUP_REFRESH: Span = Span::millis(200);
/// The watch ends at these, which take some 400 MB.
const MAX_BURSTS: usize = 5_000_000;
const MAX_THREADS: usize = 100_000;
/// How long a command has to obey SIGTERM.
const GRACE: Span = Span::secs(3);

pub struct Plan {
    pub duration: Option<Span>,
    /// For each CPU.
    pub buffer_kib: u32,
    /// Whether a command's standard output goes to standard error, to keep ours clean.
    pub diverts_output: bool,
}

struct Watcher<'a> {
    target: &'a Target,
    tracer: Tracer,
    histories: Histories,
    wakers: BTreeMap<Tid, String>,
    refreshed: Instant,
    enrolled: Instant,
    /// Until the scheduler has once kept us waiting.
    asks_for_tags: bool,
}

/// A command of ours, which ends with its descendants when this is dropped.
struct Running(Child);

/// Calls `progress` now and then with the time so far, and the numbers of threads and wake-ups.
pub fn watch(target: &Target, plan: &Plan, progress: impl Fn(Span, usize, usize)) -> Result<Seen> {
    Machine::this().check_pid_namespace()?;
    let tracer = Tracer::start(plan.buffer_kib)?;
    let start = now();
    let (histories, wakers) = Default::default();
    let mut watcher = Watcher {
        target,
        tracer,
        histories,
        wakers,
        refreshed: start,
        enrolled: start,
        asks_for_tags: true,
    };
    let mut command = match target {
        Target::Command(words) => Some(Running::start(words, plan)?),
        _ => None,
    };
    // Only now, since the command would inherit the mask.
    let endings = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    endings.thread_block()?;
    let signals = SignalFd::with_flags(&endings, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
    let mut warnings = Vec::new();
    if !watcher.tracer.sees_yields() {
        warnings.push("this kernel lacks CONFIG_FTRACE_SYSCALLS, so a loop that ends its jobs with sched_yield shows no rhythm".into());
    }
    watcher.enrol()?;
    loop {
        let _ = poll(&mut [PollFd::new(signals.as_fd(), PollFlags::POLLIN)], POLL_MS);
        watcher.catch_up()?;
        let (threads, bursts) = watcher.histories.size();
        progress(now() - start, threads, bursts);
        if signals.read_signal()?.is_some() || plan.duration.is_some_and(|it| now() - start >= it) {
            break;
        }
        if bursts > MAX_BURSTS || threads > MAX_THREADS {
            warnings.push(format!(
                "the watch ended early, at its limit of {MAX_BURSTS} wake-ups or {MAX_THREADS} threads"
            ));
            break;
        }
        if let Some(status) = command.as_mut().map(|it| it.0.try_wait()).transpose()?.flatten() {
            warnings.extend((!status.success()).then(|| format!("the command failed ({status})")));
            break;
        }
        if matches!(target, Target::Processes(mains) if mains.iter().all(has_ended)) {
            break;
        }
    }
    let end = now();
    for event in watcher.tracer.last_events()? {
        watcher.record(event);
    }
    drop(command);
    let Watcher { mut tracer, histories, wakers, .. } = watcher;
    let (lost_events, holes) = (tracer.lost(), std::mem::take(&mut tracer.holes));
    drop(tracer);
    // A second Ctrl-C may now end the analysis.
    while signals.read_signal()?.is_some() {}
    endings.thread_unblock()?;
    Ok(Seen {
        threads: histories.finish(end),
        during: start..end,
        lost_events,
        holes,
        wakers,
        warnings,
    })
}

/// A main thread may exit before the others, and stays as a zombie meanwhile.
fn has_ended(main: &Thread) -> bool {
    !main.is_alive() && thread::of_process(main.tid).len() <= 1
}

impl Watcher<'_> {
    /// Adds the target's threads that are not yet watched. The kernel follows those that they start,
    /// so later rounds find only those that came during a round, or moved into a cgroup.
    fn enrol(&mut self) -> Result<()> {
        let us = BTreeSet::from_iter(thread::of_process(std::process::id().cast_signed()));
        let members = &self.target.threads() - &us;
        let new = members.iter().filter(|&&tid| !self.histories.is_watched(tid));
        let new: Vec<_> = new
            .flat_map(|&tid| Thread::open(tid))
            .filter(|it| !it.is_exiting() && !it.is_kernel_thread())
            .collect();
        if !new.is_empty() {
            self.tracer.add(&Vec::from_iter(new.iter().map(|thread| thread.tid)))?;
        }
        // Before that, the trace had only the scraps of their doings that touched watched threads.
        let since = now();
        self.enrolled = since;
        for thread in new {
            self.histories.watch(thread.tid, Label::named(thread.name.as_bytes()), since);
            // One that never leaves its CPU would have no events.
            if thread.is_runnable() {
                self.histories.record(Event { time: since, tid: thread.tid, kind: Kind::Runs });
            }
        }
        if let Target::Cgroup(_) = self.target {
            let watched = BTreeSet::from_iter(self.histories.living().map(|history| history.tid));
            let moved = watched.difference(&members).filter(|&&tid| Thread::open(tid).is_ok());
            moved.for_each(|&tid| self.histories.forget(tid, since));
        }
        Ok(())
    }

    fn record(&mut self, event: Event) {
        match event.kind {
            Kind::Starts(child) if event.tid == gettid().as_raw() => {
                self.histories.watch(child, Label::default(), event.time);
            }
            _ => self.histories.record(event),
        }
    }

    fn catch_up(&mut self) -> Result<()> {
        let holes = self.tracer.holes.len();
        for event in self.tracer.events()? {
            self.record(event);
        }
        let interval = if let Target::Cgroup(_) = self.target { CGROUP_REFRESH } else { REFRESH };
        if now() - self.enrolled >= interval || self.tracer.holes.len() > holes {
            self.enrol()?;
        }
        let is_due = now() - self.refreshed >= REFRESH;
        self.read_facts(is_due.then_some(self.refreshed));
        if is_due {
            self.refreshed = now();
        }
        Ok(())
    }

    /// Of the threads that have changed, and of those that have run since `active_since`.
    fn read_facts(&mut self, active_since: Option<Instant>) {
        let mut tags = None;
        let mut list_tags = || match self.asks_for_tags.then(control::list) {
            Some(Ok(tagged)) => tagged,
            Some(Err(control::Error::NotRunning)) => Vec::new(),
            _ => {
                self.asks_for_tags = false;
                Vec::new()
            }
        };
        for history in self.histories.living() {
            let last = history.bursts.last().copied();
            if let Some(Cause::Thread(waker)) = last.map(|burst| burst.cause) {
                let name = || Thread::open(waker).map(|thread| thread.name).unwrap_or_default();
                self.wakers.entry(waker).or_insert_with(name);
            }
            let was_active = last.zip(active_since).is_some_and(|(last, since)| last.end >= since);
            if !std::mem::take(&mut history.has_changed) && !was_active {
                continue;
            }
            let tagged =
                tags.get_or_insert_with(&mut list_tags).iter().find(|it| it.tid == history.tid);
            if let Some(facts) = Facts::read(history.tid, tagged)
                && history.facts.last().is_none_or(|(_, last)| *last != facts)
            {
                history.facts.push((now(), facts));
            }
        }
    }
}

impl Running {
    fn start(words: &[OsString], plan: &Plan) -> Result<Self> {
        let mut command = Command::new(&words[0]);
        if plan.diverts_output {
            command.stdout(std::io::stderr());
        }
        match crate::sys::child::end_with_parent(command.args(&words[1..])).spawn() {
            Ok(child) => Ok(Self(child)),
            Err(error) => bad_input!(
                "cannot run '{}': {error}; check its spelling, its mode and the PATH",
                words[0].to_string_lossy()
            ),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if !matches!(self.0.try_wait(), Ok(None)) {
            return;
        }
        let family = family(vec![self.0.id().cast_signed()]);
        let mut left: Vec<Thread> = family.into_iter().flat_map(Thread::open).collect();
        for signal in [Signal::SIGTERM, Signal::SIGKILL] {
            for main in &left {
                let _ = kill(Pid::from_raw(main.tid), signal);
            }
            wait_for(now() + GRACE, Span::millis(5), || {
                left.retain(|main| !has_ended(main));
                left.is_empty()
            });
        }
        let _ = self.0.try_wait();
    }
}
