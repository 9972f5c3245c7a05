//! The scheduler's process. BPF or the user engine schedules; the agent keeps the tags, answers the
//! control socket, applies the rules and records events. It sleeps unless one of those needs it.

mod access;
mod census;
mod flight_recorder;
mod journal;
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
mod watch;

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use log::info;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use self::access::Access;
use self::census::Census;
pub(crate) use self::journal::{Follower, tags_in_force};
use self::margin::Lapses;
use self::notices::Notices;
use self::recorder::Recorder;
use self::rules::Rules;
use self::tags::Tags;
use self::watch::Watch;
use super::adoption::{self, Redeemed};
use super::control::Server;
use super::stats::{self, Meter};
use super::user::UserEngine;
use super::{Settings, preflight};

/// Holds the control socket and the journal of tags.
pub(crate) const RUN_FOLDER: &str = "/run/scx_llzl";

/// What outlasts a reload of the BPF half.
struct Agent {
    settings: Settings,
    signals: SignalFd,
    server: Server,
    access: Access,
    tags: Tags,
    rules: Option<Rules>,
    notices: Notices,
    recorder: Recorder,
    watch: Watch,
    /// To be said once the scheduler has loaded, so that a failure to load stands alone.
    why_this_margin: Option<String>,
    lapses: Lapses,
    meter: Arc<Meter>,
}

/// Why a session ended, if not with an error.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Ending {
    Stopped,
    /// A CPU has come or gone under the user engine.
    Reload,
}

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
    let _only_agent = claim_run_folder()?;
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

impl Agent {
    fn run_sessions(&mut self, mut census: Census, user_engine: Option<&UserEngine>) -> Result<()> {
        while self.session(census, user_engine)? == Ending::Reload {
            info!("the CPUs have changed; loading again");
            census = Census::take(&self.settings)?;
        }
        Ok(())
    }
}

/// Gives adopted threads the classes that a killed agent left owing.
pub(crate) fn restore_classes() -> Result<Redeemed> {
    let _only_agent = claim_run_folder()?;
    Ok(adoption::restore_all())
}

/// Two agents that start together would both pass the check for a loaded scheduler.
fn claim_run_folder() -> Result<File> {
    fs::create_dir_all(RUN_FOLDER).with_context(|| format!("cannot create {RUN_FOLDER}"))?;
    fs::set_permissions(RUN_FOLDER, Permissions::from_mode(0o755))?;
    // Only root may open it, or anyone could hold the lock and keep the scheduler from starting.
    let lock = File::create(format!("{RUN_FOLDER}/lock"))?;
    lock.set_permissions(Permissions::from_mode(0o600))?;
    if lock.try_lock().is_err() {
        bail!("another scx_llzl is already running, or starting; use that one, or stop it first");
    }
    Ok(lock)
}
