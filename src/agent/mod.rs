//! The scheduler's process. BPF or the user engine schedules; the agent keeps the tags, answers the
//! control socket, applies the rules and records events. It sleeps unless one of those needs it.

mod access;
mod census;
mod flight_recorder;
mod held;
mod margin;
mod notices;
mod placement;
mod planner;
mod ration;
mod recorder;
mod requests;
mod rescue;
mod rules;
mod session;
mod tags;
mod vetting;
mod watch;

use std::sync::Arc;

use anyhow::Result;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use self::access::Access;
use self::census::Census;
use self::margin::Lapses;
use self::notices::Notices;
use self::recorder::Recorder;
use self::rules::Rules;
use self::session::Agent;
use self::tags::Tags;
use self::watch::Watch;
use crate::runtime::control::Server;
use crate::runtime::stats::{self, Meter};
use crate::runtime::user::UserEngine;
use crate::runtime::{Settings, adoption, preflight, run_folder};

/// Is the system's scheduler until SIGINT or SIGTERM. `on_start` may start threads.
pub fn run(
    mut settings: Settings,
    user_engine: Option<&UserEngine>,
    on_start: impl FnOnce(),
) -> Result<()> {
    // Bad input is reported before the machine is, and before anything changes.
    let rules = settings.config.as_deref().map(Rules::load).transpose()?;
    let access = Access::new(settings.group.as_deref(), settings.group_cap / 100.0)?;
    let census = Census::take(&settings)?;
    preflight::check()?;
    if user_engine.is_some() {
        UserEngine::prepare()?;
    }
    let _only_agent = run_folder::claim()?;
    adoption::restore_all();
    let measure = || margin::measure(&settings, census.layout.real_time);
    let (measured, why_this_margin) = settings.margin.is_none().then(measure).unzip();
    settings.margin = settings.margin.or(measured);
    let recorder = Recorder::new(&settings, &census.layout)?;

    // Threads inherit the mask, so it must be set before the first.
    let handled: SigSet = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP].into_iter().collect();
    (handled | Signal::SIGXFSZ).thread_block()?;
    let signals = SignalFd::with_flags(&handled, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
    let meter = Arc::new(Meter::default());
    let _stats = stats::serve(Arc::clone(&meter))?;
    on_start();

    let (server, tags) = (Server::bind()?, Tags::recover(&settings));
    let mut agent = Agent {
        settings,
        signals,
        server,
        access,
        tags,
        rules,
        notices: Notices::default(),
        recorder,
        watch: Watch::default(),
        why_this_margin,
        lapses: Lapses::default(),
        meter,
    };
    let result = agent.run_sessions(census, user_engine);
    agent.recorder.finish();
    if let Some(totals) = agent.meter.totals() {
        eprintln!("The kernel's scheduler has the machine again.\nIn all: {totals}");
    }
    result
}
