//! The supervisor in the guest: run each test in a process of its own, and clear up after it.

use std::collections::HashSet;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc;
use std::{env, thread};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::waitpid;
use nix::unistd::{Pid, getpid};
use scx_llzl::runtime::control;
use scx_llzl::time::Span;

use super::Verdict;
use super::kernel_log::KernelLog;
use super::test::{Case, body_command};
use crate::support::{
    BROKEN_INVARIANT, SHARED_TRACE, Scheduler, finish_deferred_work, finish_freeing, is_loaded,
    sleep, within,
};

/// The most of one log that a verdict carries, from its end.
const LOG_BYTES: usize = 6_000;

struct Supervisor {
    shared: Option<(&'static [&'static str], Scheduler)>,
    /// Flags with which it did not load. Trying again for each test would only take time.
    unloadable: Option<&'static [&'static str]>,
    /// The kernel's count of loaded schedulers, when a test last began.
    loads: String,
    kernel_log: KernelLog,
}

pub fn supervise<'a>(cases: impl Iterator<Item = Case<'a>>) {
    nix::sys::prctl::set_child_subreaper(true).unwrap();
    let mut supervisor = Supervisor {
        shared: None,
        unloadable: None,
        loads: "0\n".into(),
        kernel_log: KernelLog::from_now(),
    };
    for case in cases {
        println!("{}", serde_json::to_string(&supervisor.judge(&case)).unwrap());
    }
}

impl Supervisor {
    fn judge(&mut self, case: &Case) -> Verdict {
        let folder = enter_folder(case);
        let mut faults = Vec::new();
        faults.extend(self.load_shared(case).and_then(|()| run_body(case)).err());
        end_children(self.shared.as_ref().map(|(_, scheduler)| scheduler.pid()));
        let mut harm = Vec::from_iter(self.check_shared().err());
        harm.extend(self.kernel_log.faults(&case.test.expected_in_logs));
        harm.extend(self.broken_invariants(&folder, &case.test.expected_in_logs));
        faults.extend_from_slice(&harm);
        let mut output = tail(&fs::read("output").unwrap_or_default());
        if !faults.is_empty() {
            output += &format!("{}\n{}", faults.join("\n"), self.scheduler_logs(&folder));
            Command::new("cp").arg("-r").arg(&folder).arg("/work/out").status().unwrap();
            let kept = Path::new("/work/out").join(case.folder());
            fs::copy(SHARED_TRACE, kept.join("shared.trace")).ok();
        }
        if !harm.is_empty() {
            self.unload();
        }
        Verdict { name: case.name(), passed: faults.is_empty(), output }
    }

    fn load_shared(&mut self, case: &Case) -> Result<(), String> {
        let wanted = case.test.shared_flags;
        if wanted.is_some() && wanted == self.shared.as_ref().map(|(flags, _)| *flags) {
            // Or what the last test left would interrupt this one's jobs.
            finish_freeing();
            return Ok(());
        }
        self.unload();
        if let Some(flags) = wanted {
            if self.unloadable.replace(flags) == wanted {
                return Err("the shared scheduler did not start for an earlier test".into());
            }
            self.shared = Some((flags, Scheduler::try_start(case.engine, flags)?));
            self.unloadable = None;
        }
        let loads = fs::read_to_string("/sys/kernel/sched_ext/enable_seq").unwrap();
        if std::mem::replace(&mut self.loads, loads) != self.loads {
            // What the last scheduler left to free goes through several lazy grace periods.
            sleep(Span::secs(1));
            finish_deferred_work();
        }
        finish_freeing();
        Ok(())
    }

    /// Also forgets the tags that a scheduler keeps for its next start.
    fn unload(&mut self) {
        self.shared = None;
        assert!(within(Span::secs(40), || !is_loaded()), "a scheduler stays loaded");
        fs::remove_dir_all(Path::new(control::SOCKET).parent().unwrap()).ok();
    }

    /// All of the test's threads have ended, so any tag that is left has leaked.
    fn check_shared(&self) -> Result<(), String> {
        if self.shared.is_none() {
            return Ok(());
        }
        if !is_loaded() {
            return Err("the shared scheduler is no longer loaded".into());
        }
        if !within(Span::secs(1), || control::list().is_ok_and(|tags| tags.is_empty())) {
            return Err(format!("tags outlive their threads: {:?}", control::list()));
        }
        Ok(())
    }

    fn log_paths(&self, folder: &Path) -> Vec<PathBuf> {
        let files = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        let mut logs: Vec<_> = files.filter(|path| Scheduler::is_log(path)).collect();
        logs.extend(self.shared.as_ref().map(|(_, scheduler)| scheduler.log_path().into()));
        logs.sort();
        logs.dedup();
        logs
    }

    /// Each line stands once, or a log that repeats itself would bury the cause of a failure.
    fn scheduler_logs(&self, folder: &Path) -> String {
        let section = |log: &PathBuf| {
            let (bytes, mut seen) = (fs::read(log).unwrap_or_default(), HashSet::new());
            let lines = bytes.split_inclusive(|&byte| byte == b'\n');
            let distinct = Vec::from_iter(lines.filter(|&line| seen.insert(line))).concat();
            format!("--- the scheduler's log, without repeats\n{}", tail(&distinct))
        };
        self.log_paths(folder).iter().map(section).collect()
    }

    /// A scheduler that `run` started logs to the test's output.
    fn broken_invariants(&self, folder: &Path, expected: &[&str]) -> Vec<String> {
        let paths = self.log_paths(folder).into_iter().chain([folder.join("output")]);
        let logs: Vec<u8> = paths.flat_map(|path| fs::read(path).unwrap_or_default()).collect();
        let is_fault = |line: &&str| {
            line.contains(BROKEN_INVARIANT) && !expected.iter().any(|text| line.contains(text))
        };
        String::from_utf8_lossy(&logs).lines().filter(is_fault).map(Into::into).collect()
    }
}

/// Makes the test's folder, with links to its files. Any user may write there.
fn enter_folder(case: &Case) -> PathBuf {
    let folder = Path::new("/tmp").join(case.folder());
    fs::remove_dir_all(&folder).ok();
    fs::create_dir(&folder).unwrap();
    fs::set_permissions(&folder, Permissions::from_mode(0o777)).unwrap();
    env::set_current_dir(&folder).unwrap();
    for name in case.test.files.iter().filter_map(|file| file.file_name()) {
        symlink(Path::new("/work").join(name), name).unwrap();
    }
    folder
}

/// Waits without polling, which would disturb the test.
fn run_body(case: &Case) -> Result<(), String> {
    let output = File::create("output").unwrap();
    let mut command = body_command(&case.name());
    let mut body = command.stdout(output.try_clone().unwrap()).stderr(output).spawn().unwrap();
    let pid = Pid::from_raw(body.id().cast_signed());
    let (sender, ended) = mpsc::channel();
    thread::spawn(move || sender.send(body.wait().unwrap()));
    match ended.recv_timeout(case.test.time_limit.to_std()) {
        Ok(status) if status.success() => Ok(()),
        Ok(status) => Err(format!("the test failed ({status})")),
        Err(_) => {
            kill(pid, Signal::SIGKILL).ok();
            ended.recv().unwrap();
            Err(format!("the test did not end within {}", case.test.time_limit))
        }
    }
}

/// Ends what the test left running. Orphans become our children, so this reaches all of it.
fn end_children(spared: Option<Pid>) {
    loop {
        let listed = fs::read_to_string(format!("/proc/self/task/{}/children", getpid())).unwrap();
        let children = listed.split_whitespace().map(|pid| Pid::from_raw(pid.parse().unwrap()));
        let children: Vec<_> = children.filter(|&child| Some(child) != spared).collect();
        if children.is_empty() {
            return;
        }
        children.iter().for_each(|&child| kill(child, Signal::SIGKILL).unwrap());
        for child in children {
            waitpid(child, None).ok();
        }
    }
}

fn tail(bytes: &[u8]) -> String {
    String::from_utf8_lossy(&bytes[bytes.len().saturating_sub(LOG_BYTES)..]).into()
}
