//! Starting and stopping the scheduler.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::sync::OnceLock;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use scx_llzl::clock::now;
use scx_llzl::run::Daemon;
use scx_llzl::runtime::Engine;
use scx_llzl::runtime::control::{self, Status};
use scx_llzl::time::Span;

use super::within;
use crate::harness::Lab;

/// Flags for [`Test::shared`](crate::harness::Test::shared). Other flags cost another load.
pub const DEFAULTS: &[&str] = &[];
/// The paper's three rules, with a trace and with no admission.
pub const PLAIN_LLZL: &[&str] = &["--policy", "llzl", "--admit", "all", "--trace", SHARED_TRACE];
pub const SHARED_TRACE: &str = "/tmp/shared.trace";
/// What newer kernels say of the watchdog of [`Scheduler::start_watched`].
pub const QUICK_WATCHDOG: &str = "<= rescue overload threshold";
/// What the scheduler logs when it finds a state that cannot happen.
pub const BROKEN_INVARIANT: &str = "broken invariant";

const LOG_PREFIX: &str = "scheduler-";
const PATIENCE: Span = Span::secs(20);

/// A scheduler's process, which is killed when this is dropped. A failed test shows its log.
#[derive(Debug)]
pub struct Scheduler {
    process: Child,
    log: PathBuf,
}

impl Scheduler {
    /// Starts the test's engine, and returns once it takes tags.
    #[track_caller]
    pub fn start(lab: &Lab, flags: &[&str]) -> Self {
        Self::try_start(lab.engine, flags).unwrap()
    }

    /// The same with no flags, and a watchdog that is quicker than the engine's own.
    #[track_caller]
    pub fn start_watched(lab: &Lab, watchdog: Span) -> Self {
        let mut command = Command::new("scx_llzl");
        command.env("SCX_TIMEOUT_MS", watchdog.to_std().as_millis().to_string());
        Self::launch(command, lab.engine, &[]).unwrap()
    }

    pub fn try_start(engine: Engine, flags: &[&str]) -> Result<Self, String> {
        Self::launch(Command::new("scx_llzl"), engine, flags)
    }

    fn launch(mut command: Command, engine: Engine, flags: &[&str]) -> Result<Self, String> {
        let log = std::path::absolute(format!("{LOG_PREFIX}{}", now().0)).unwrap();
        let file = File::create(&log).unwrap();
        command.args(["--engine", engine.name()]).args(flags);
        let mut process = command.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap();
        let pid = process.id();
        let is_ready = || control::status().is_ok_and(|status| status.pid == pid);
        let mut ended = None;
        let settled = within(PATIENCE, || {
            ended = process.try_wait().unwrap();
            ended.is_some() || is_ready()
        });
        let scheduler = Self { process, log };
        match ended {
            None if settled => {
                finish_deferred_work();
                Ok(scheduler)
            }
            None => Err(format!("the scheduler was not ready within {PATIENCE}")),
            Some(status) => Err(format!("the scheduler did not start ({status})")),
        }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.process.id().cast_signed())
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    /// Its standard output and standard error so far.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    pub fn log_path(&self) -> &Path {
        &self.log
    }

    pub fn is_log(path: &Path) -> bool {
        path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(LOG_PREFIX))
    }

    /// Waits until the process has ended and the kernel's own scheduler is back.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        let status = self.process.wait().unwrap();
        assert!(within(PATIENCE, || !is_loaded()), "the scheduler outlives its process");
        status
    }

    /// Ctrl-C, which must succeed. Returns the log.
    #[track_caller]
    pub fn stop(mut self) -> String {
        self.signal(Signal::SIGINT);
        assert_eq!(self.wait().code(), Some(0), "the scheduler's exit status");
        self.log()
    }

    #[track_caller]
    pub fn kill(mut self) {
        self.signal(Signal::SIGKILL);
        self.wait();
    }
}

impl Drop for Scheduler {
    fn drop(&mut self) {
        self.process.kill().ok();
        self.process.wait().ok();
    }
}

/// Runs `scene` on parallel CPUs. Loading takes the host's time there, for which a `Daemon` has the patience.
pub fn beside_the_scheduler(lab: &Lab, flags: &[&str], scene: impl FnOnce()) {
    let mut command = Command::new("scx_llzl");
    command.args(["--engine", lab.engine.name()]).args(flags);
    let scheduler = Daemon::start(command, |_| control::status().is_ok()).unwrap();
    let ended = std::panic::catch_unwind(std::panic::AssertUnwindSafe(scene));
    println!("{}", scheduler.stop().unwrap());
    ended.unwrap();
}

/// Loading and unloading BPF leave the kernel milliseconds of freeing to do, seconds later. Have it
/// done now, so that it does not land in the middle of a scenario.
pub fn finish_deferred_work() {
    fs::write("/proc/sys/vm/drop_caches", "2").unwrap();
    (0..2).for_each(|_| finish_freeing());
}

/// Waits for what the kernel has put off until the end of an RCU grace period.
pub fn finish_freeing() {
    fs::write("/sys/module/rcutree/parameters/do_rcu_barrier", "1").unwrap();
}

/// Whether the kernel says that a sched_ext scheduler has any part of the machine.
pub fn is_loaded() -> bool {
    fs::read_to_string("/sys/kernel/sched_ext/state").unwrap().trim() != "disabled"
}

/// The process of the first scheduler that this test asks.
pub fn agent() -> Pid {
    Pid::from_raw(first_status().pid.cast_signed())
}

fn first_status() -> &'static Status {
    static STATUS: OnceLock<Status> = OnceLock::new();
    STATUS.get_or_init(|| control::status().unwrap())
}

/// All that the process of [`agent`] has logged.
pub fn agent_log() -> String {
    fs::read_to_string(format!("/proc/{}/fd/2", agent())).unwrap()
}

/// The margin of the first scheduler that this test asks. A scenario may be built on it, but no bound.
pub fn margin() -> Span {
    first_status().margin_ns
}
