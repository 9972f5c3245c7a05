//! Starting the programs of tools/lib/clients.sh, and reading their own counts.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;
use std::{env, path};

use scx_llzl::runtime::thread::{self, Thread};
use scx_llzl::tag::Tid;
use scx_llzl::time::Span;

use crate::harness::Test;
use crate::support::{Process, Ran, ms, sleep, within};

/// 256 frames at 48 kHz.
pub const CYCLE: Span = Span(5_333_333);
const PATIENCE: Span = Span::secs(5);

/// Declares that a test uses them.
pub fn with_clients(test: Test) -> Test {
    let home = || env::home_dir().unwrap_or_default().join(".cache");
    let cache = env::var_os("XDG_CACHE_HOME").map_or_else(home, PathBuf::from);
    test.file(cache.join("scx_llzl/clients")).file("tools/lib/guest-client")
}

/// The words of `line` are split at spaces.
pub fn client(line: &str) -> Command {
    let mut command = Command::new("guest-client");
    command.args(line.split(' '));
    command
}

/// The same, for the user whom the shipped rules name. It may still enter the programs' root folder,
/// use the test's folder and take SCHED_FIFO.
fn desktop_client(line: &str) -> Command {
    const KEPT: &str = "+sys_admin,+sys_chroot,+dac_override,+sys_nice,+ipc_lock";
    let mut command = Command::new("setpriv");
    command.args(["--reuid", "1000", "--inh-caps", KEPT, "--ambient-caps", KEPT, "guest-client"]);
    let here = path::absolute(".").unwrap();
    command.args(line.split(' ')).env("XDG_RUNTIME_DIR", &here).env("XDG_CONFIG_HOME", &here);
    command
}

/// A sound server and a client of it, with audio passing between them.
pub struct Audio {
    /// The client comes first, so that it is ended first.
    processes: [Process; 2],
    count_xruns: fn() -> u64,
}

impl Audio {
    /// A tone in the server goes through `pw-loopback`, and back to a sink that keeps time.
    pub fn pipewire() -> Self {
        fs::create_dir_all("pipewire/pipewire.conf.d").unwrap();
        let graph = include_str!("../../fixtures/pipewire-graph.conf");
        fs::write("pipewire/pipewire.conf.d/graph.conf", graph).unwrap();
        let server = Process::spawn(&mut desktop_client("pipewire"));
        assert!(within(PATIENCE, || fs::exists("pipewire-0").unwrap()));
        let ports = "audio.rate=48000 audio.position=[FL FR] adapter.auto-port-config={ mode=dsp }";
        let [input, output] = ["in", "out"].map(|name| format!("node.name={name} {ports}"));
        let loopback =
            Process::spawn(desktop_client("pw-loopback").args(["-i", &input, "-o", &output]));
        sleep(ms(100));
        for link in ["pw-link tone in", "pw-link out sink"] {
            assert!(
                within(PATIENCE, || Ran::of(&mut desktop_client(link)).code == Some(0)),
                "{link}"
            );
        }
        Self { processes: [loopback, server], count_xruns: pipewire_xruns }.running()
    }

    pub fn jack() -> Self {
        let log = File::create("jackd.log").unwrap();
        let mut jackd = desktop_client("jackd -R --port-max 16 -d dummy -r 48000 -p 256");
        let server = Process::spawn(jackd.stdout(log.try_clone().unwrap()).stderr(log));
        assert!(within(PATIENCE, || real_time_threads(&server).count() == 1));
        Ran::of(&mut desktop_client("jack_wait --wait")).success();
        let metronome = Process::spawn(&mut desktop_client("jack_metro --bpm 240"));
        Self { processes: [metronome, server], count_xruns: jack_xruns }.running()
    }

    fn running(self) -> Self {
        assert!(within(PATIENCE, || self.threads().len() == 2));
        sleep(ms(100));
        self
    }

    /// The client's audio thread and the server's.
    pub fn threads(&self) -> Vec<Tid> {
        self.processes.iter().flat_map(real_time_threads).collect()
    }

    pub fn xruns(&self) -> u64 {
        (self.count_xruns)()
    }
}

/// Adopted or not.
fn real_time_threads(process: &Process) -> impl Iterator<Item = Tid> {
    let threads = thread::of_process(process.tid()).into_iter().flat_map(Thread::open);
    threads.filter(|thread| thread.policy != libc::SCHED_OTHER).map(|thread| thread.tid)
}

/// The sum of the column ERR, over the graph's four nodes. Each must be running.
fn pipewire_xruns() -> u64 {
    let shown = Ran::of(&mut desktop_client("pw-top --batch-mode --iterations 2")).success();
    let last = shown.rsplit("NAME").next().unwrap();
    let rows = Vec::from_iter(last.lines().filter(|row| row.starts_with('R')));
    assert!(rows.len() == 4 && last.contains(" 256  48000 "), "{shown}");
    rows.iter().map(|row| row.split_whitespace().nth(8).unwrap().parse::<u64>().unwrap()).sum()
}

/// A thread of jackd's writes each to its log, once it has a CPU.
fn jack_xruns() -> u64 {
    sleep(ms(50));
    fs::read_to_string("jackd.log").unwrap().matches("XRun").count() as u64
}
