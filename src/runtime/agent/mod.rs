//! The scheduler's process. BPF or the user engine schedules; the agent keeps the tags, answers the
//! control socket, applies the rules and records events. It sleeps unless one of those needs it.

mod access;
mod journal;
mod placement;
mod planner;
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
use self::recorder::Recorder;
use self::rescue::Rescue;
use self::rules::Rules;
use self::tags::Tags;
use self::watch::Watch;
use super::control::Server;
use super::domains::Layout;
use super::settings::MoreSettings;
use super::stats::{self, Meter};
use super::user::UserEngine;
use super::{Settings, preflight};

/// Holds the control socket and the journal of tags.
const RUN_FOLDER: &str = "/run/scx_llzl";

/// What outlasts a reload of the BPF half.
struct Agent {
    settings: Settings,
    signals: SignalFd,
    server: Server,
    access: Access,
    tags: Tags,
    rules: Option<Rules>,
    recorder: Recorder,
    rescue: Option<Rescue>,
    watch: Watch,
    meter: Arc<Meter>,
}

/// Why a session ended, if not with an error.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Ending {
    Stopped,
    /// The kernel asks for a reload, as it does when a CPU comes or goes.
    Reload,
}

/// Is the system's scheduler until SIGINT or SIGTERM. `on_start` may start threads.
pub fn run(
    settings: Settings,
    user_engine: Option<&UserEngine>,
    on_start: impl FnOnce(),
) -> Result<()> {
    run_with(settings, MoreSettings::default(), user_engine, on_start)
}

pub(crate) fn run_with(
    settings: Settings,
    more: MoreSettings,
    user_engine: Option<&UserEngine>,
    on_start: impl FnOnce(),
) -> Result<()> {
    // Bad input is reported before the machine is, and before anything changes.
    let rules = settings.config.as_deref().map(Rules::load).transpose()?;
    let access = Access::new(settings.group.as_deref(), settings.group_cap / 100.0)?;
    let layout = Layout::detect(&settings.domains, settings.rt_cpus)?;
    preflight::check()?;
    if user_engine.is_some() {
        UserEngine::prepare()?;
    }
    let _only_agent = claim_run_folder()?;
    let recorder = Recorder::new(&settings, &layout)?;

    // Threads inherit the mask, so it must be set before the first.
    let handled: SigSet = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP].into_iter().collect();
    (handled | Signal::SIGXFSZ).thread_block()?;
    let signals = SignalFd::with_flags(&handled, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
    let meter = Arc::new(Meter::default());
    let _stats = stats::serve(Arc::clone(&meter))?;
    on_start();

    let (server, tags) = (Server::bind()?, Tags::recover(&settings, more.allowance));
    let rescue = Rescue::if_needed(settings.engine);
    let mut agent = Agent {
        settings,
        signals,
        server,
        access,
        tags,
        rules,
        recorder,
        rescue,
        watch: Watch::default(),
        meter,
    };
    let result = agent.run_sessions(layout, user_engine);
    agent.recorder.finish();
    if let Some(totals) = agent.meter.totals() {
        eprintln!("The kernel's scheduler has the machine again.\nIn all: {totals}");
    }
    result
}

impl Agent {
    fn run_sessions(&mut self, mut layout: Layout, user_engine: Option<&UserEngine>) -> Result<()> {
        while self.session(layout, user_engine)? == Ending::Reload {
            info!("the CPUs have changed; loading again");
            layout = Layout::detect(&self.settings.domains, self.settings.rt_cpus)?;
        }
        Ok(())
    }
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
