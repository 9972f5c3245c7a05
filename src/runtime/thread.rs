//! Facts about a thread, from /proc.
//!
//! A [`Thread`] holds no file open, so thousands may be kept. What `stat` tells is read once, when
//! it is opened; everything else is read when asked for, and fails once the thread has gone.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use capctl::{Cap, CapState};
use procfs::FromRead;
use procfs::process::{Stat, StatFlags};
use serde::{Deserialize, Serialize};
use strum::{Display, FromRepr};

use crate::cpus::{CpuSet, MAX_CPUS};
use crate::sys::sched_attr::{RESET_ON_FORK, SchedAttr};
use crate::tag::Tid;

pub(crate) const SCHED_EXT: i32 = 7;
pub(crate) const CGROUPS: &str = "/sys/fs/cgroup";

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Thread {
    pub tid: Tid,
    /// The kernel allows any bytes; those that are not UTF-8 become U+FFFD.
    pub name: String,
    /// Clock ticks since boot. It tells this thread from a later one with the same id.
    pub start_time: u64,
    /// One of the `SCHED_*` constants.
    pub policy: i32,
    pub nice: i32,
    flags: StatFlags,
}

/// The policies that outrank sched_ext.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, Display, FromRepr)]
#[serde(rename_all = "lowercase")]
#[strum(prefix = "SCHED_", serialize_all = "UPPERCASE")]
#[repr(i32)]
pub enum HigherPolicy {
    Fifo = libc::SCHED_FIFO,
    Rr = libc::SCHED_RR,
    Deadline = libc::SCHED_DEADLINE,
}

/// Who a thread is, as this process's user namespace numbers users and groups.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Credentials {
    pub real_uid: u32,
    pub(crate) effective_uid: u32,
    pub(crate) effective_gid: u32,
    pub(crate) groups: Vec<u32>,
    /// The effective set, which holds in the thread's own user namespace.
    capabilities: u64,
}

impl Thread {
    /// Fails with [`ErrorKind::NotFound`] if there is no such thread.
    pub fn open(tid: Tid) -> io::Result<Self> {
        let malformed = || io::Error::other(format!("the stat of thread {tid} is malformed"));
        Self::parse(tid, &read(&path(tid, "stat"))?).ok_or_else(malformed)
    }

    /// The thread that began at `start_time`, and not a later one with its id. It may be a zombie.
    pub(crate) fn find(tid: Tid, start_time: u64) -> Option<Self> {
        Self::open(tid).ok().filter(|thread| thread.start_time == start_time)
    }

    /// Reads only five fields, because a thread under `exec` waits for this within its job.
    fn parse(tid: Tid, stat: &[u8]) -> Option<Self> {
        let open = stat.iter().position(|&byte| byte == b'(')?;
        let close = stat.iter().rposition(|&byte| byte == b')')?;
        let fields = Vec::from_iter(stat.get(close + 2..)?.split(|&byte| byte == b' '));
        // As proc_pid_stat(5) numbers them.
        let field = |number: usize| str::from_utf8(fields.get(number - 3)?).ok();
        Some(Self {
            tid,
            name: String::from_utf8_lossy(stat.get(open + 1..close)?).into(),
            start_time: field(22)?.parse().ok()?,
            policy: field(41)?.parse().ok()?,
            nice: field(19)?.parse().ok()?,
            flags: StatFlags::from_bits_retain(field(9)?.parse().ok()?)
                & (StatFlags::PF_KTHREAD | StatFlags::PF_EXITING),
        })
    }

    pub(crate) fn with_current_policy(&self) -> io::Result<Self> {
        Ok(Self { policy: SchedAttr::of(self.tid)?.policy, ..self.clone() })
    }

    /// Gives it a `policy` that has no priorities. Of `flags`, it keeps the one that any policy may have.
    pub(crate) fn make_ordinary(&self, policy: i32, flags: u64) -> nix::Result<()> {
        let flags = flags & RESET_ON_FORK;
        SchedAttr { policy, flags, nice: self.nice, ..Default::default() }.apply_to(self.tid)
    }

    /// Its name now, which it may have changed since it was opened.
    pub(crate) fn current_name(&self) -> String {
        let comm = text(self.tid, "comm").unwrap_or_default();
        comm.strip_suffix('\n').unwrap_or(&self.name).into()
    }

    pub(crate) fn is_kernel_thread(&self) -> bool {
        self.flags.contains(StatFlags::PF_KTHREAD)
    }

    /// True of a zombie too.
    pub fn is_exiting(&self) -> bool {
        self.flags.contains(StatFlags::PF_EXITING)
    }

    /// Its policy, if that puts it in a class above sched_ext.
    pub(crate) fn real_time_class(&self) -> Option<HigherPolicy> {
        HigherPolicy::from_repr(self.policy)
    }

    /// Whether this thread, and not a later one with its id, still runs.
    pub fn is_alive(&self) -> bool {
        Self::find(self.tid, self.start_time).is_some_and(|now| !now.is_exiting())
    }

    /// Whether it runs or waits to run.
    pub(crate) fn is_runnable(&self) -> bool {
        read(&self.path("stat"))
            .is_ok_and(|it| Stat::from_read(&*it).is_ok_and(|it| it.state == 'R'))
    }

    pub fn credentials(&self) -> io::Result<Credentials> {
        Credentials::of(self.tid)
    }

    /// The kernel's test of whether the user `uid` may change its scheduling.
    pub(crate) fn belongs_to(&self, uid: u32) -> bool {
        self.credentials().is_ok_and(|ids| uid == ids.real_uid || uid == ids.effective_uid)
    }

    /// The real user who started its program, if that is setuid or otherwise gained privileges by
    /// starting. It is as the thread's user namespace numbers users, and the process can overwrite it.
    pub(crate) fn setuid_starter(&self) -> io::Result<Option<u32>> {
        Ok(secure_starter(&read(&self.path("auxv"))?))
    }

    /// The CPUs that are online and that it may use.
    pub fn affinity(&self) -> io::Result<CpuSet> {
        let mask = nix::sched::sched_getaffinity(nix::unistd::Pid::from_raw(self.tid))?;
        Ok((0..MAX_CPUS).filter(|&cpu| mask.is_set(cpu) == Ok(true)).collect())
    }

    /// The path from which its program was started, even if an upgrade has since replaced the file.
    pub(crate) fn executable(&self) -> io::Result<PathBuf> {
        let link = fs::read_link(self.path("exe"))?.into_os_string().into_vec();
        let path = link.strip_suffix(b" (deleted)").unwrap_or(&link);
        Ok(OsString::from_vec(path.to_vec()).into())
    }

    /// Its path in the cgroup v2 hierarchy, such as `/system.slice/robot.service`.
    pub fn cgroup(&self) -> io::Result<String> {
        let cgroups = text(self.tid, "cgroup")?;
        let unified = cgroups.lines().find_map(|line| line.strip_prefix("0::"));
        unified.map(str::to_owned).ok_or_else(|| io::Error::other("it is in no v2 cgroup"))
    }

    /// The path of one of its files in /proc.
    pub(crate) fn path(&self, file: &str) -> PathBuf {
        path(self.tid, file)
    }
}

impl Credentials {
    pub(crate) fn of(tid: Tid) -> io::Result<Self> {
        Self::read(&path(tid, "status"))
    }

    /// Reads a file like /proc/self/status.
    pub(crate) fn read(status: &Path) -> io::Result<Self> {
        Self::parse(&read(status)?)
            .ok_or_else(|| io::Error::other(format!("{} is malformed", status.display())))
    }

    /// Reads only four lines, because `exec` asks on each request.
    fn parse(status: &[u8]) -> Option<Self> {
        // They are asked for in the file's order.
        let mut lines = status.split(|&byte| byte == b'\n');
        let mut field = |key: &str| {
            str::from_utf8(lines.find_map(|line| line.strip_prefix(key.as_bytes()))?).ok()
        };
        let mut ids = |key| -> Option<Vec<u32>> {
            field(key)?.split_ascii_whitespace().map(|id| id.parse().ok()).collect()
        };
        let uids = ids("Uid:")?;
        Some(Self {
            real_uid: *uids.first()?,
            effective_uid: *uids.get(1)?,
            effective_gid: *ids("Gid:")?.get(1)?,
            groups: ids("Groups:")?,
            capabilities: u64::from_str_radix(field("CapEff:")?.trim(), 16).ok()?,
        })
    }

    pub(crate) fn has(&self, capability: Cap) -> bool {
        self.capabilities >> capability as u32 & 1 == 1
    }
}

/// Whether the calling thread has a capability.
pub(crate) fn we_have(capability: Cap) -> bool {
    CapState::get_current().is_ok_and(|own| own.effective.has(capability))
}

/// AT_UID, if AT_SECURE is set. A 32-bit program's vector has words of four bytes.
fn secure_starter(auxv: &[u8]) -> Option<u32> {
    let halves = Vec::from_iter(auxv.as_chunks().0.iter().map(|&half| u32::from_le_bytes(half)));
    // Keys are small, so in the wide form every fourth half is zero. In the narrow it is a value.
    let is_wide = halves.iter().skip(1).step_by(4).all(|&half| half == 0);
    let width = if is_wide { 2 } else { 1 };
    let value = |key| {
        let mut entries = halves.chunks_exact(2 * width);
        entries.find(|entry| libc::c_ulong::from(entry[0]) == key).map(|entry| entry[width])
    };
    value(libc::AT_UID).filter(|_| value(libc::AT_SECURE) != Some(0))
}

/// Where the cgroup v2 hierarchy is. A machine that also has version 1 keeps it in a folder beside that.
pub(crate) fn cgroup_root() -> PathBuf {
    Some(Path::new(CGROUPS).join("unified")).filter(|it| it.exists()).unwrap_or(CGROUPS.into())
}

/// Every thread of every process, less those that exit while they are being listed.
pub fn all() -> impl Iterator<Item = Thread> {
    all_ids().filter_map(|tid| Thread::open(tid).ok())
}

pub(crate) fn all_ids() -> impl Iterator<Item = Tid> {
    numbered("/proc".into()).flat_map(of_process)
}

/// The ids of a process's threads.
pub fn of_process(pid: Tid) -> Vec<Tid> {
    numbered(format!("/proc/{pid}/task")).collect()
}

/// Sets how late the thread's timers may fire. Zero restores the slack with which it started.
pub(crate) fn set_timer_slack(tid: Tid, nanoseconds: u64) -> io::Result<()> {
    // This file is not under task/, but /proc has an unlisted folder for every thread.
    fs::write(format!("/proc/{tid}/timerslack_ns"), nanoseconds.to_string())
}

/// Makes the kernel take an ordinary thread off its queue and hand it to the scheduler again, by
/// changing an attribute and changing it back. Does nothing for the id 0.
pub(crate) fn requeue(tid: Tid) {
    let is_safe = tid > 0 && is_sched_ext_settled();
    let Some(now) = is_safe.then(|| SchedAttr::of(tid).ok()).flatten() else { return };
    let steps = match now.policy {
        libc::SCHED_OTHER | libc::SCHED_BATCH | libc::SCHED_IDLE => {
            [SchedAttr { policy: SCHED_EXT, ..now }, now]
        }
        // This policy marks an adopted thread, which may be getting its class back just now.
        SCHED_EXT => {
            let kept = SchedAttr { flags: libc::SCHED_FLAG_KEEP_POLICY as u64, ..now };
            [SchedAttr { nice: now.nice ^ 1, ..kept }, kept]
        }
        _ => return,
    };
    let _ = steps.into_iter().try_for_each(|step| step.apply_to(tid));
}

/// While 6.12 unloads a scheduler, a change of policy puts a thread in the fair class at once. A busy
/// one then outranks the kernel threads that the unloading waits for, and the machine hangs.
pub(crate) fn is_sched_ext_settled() -> bool {
    let mut state = [0; 8];
    let read = File::open("/sys/kernel/sched_ext/state").and_then(|mut it| it.read(&mut state));
    read.is_ok() && state == *b"enabled\n"
}

pub(crate) fn numbered(folder: String) -> impl Iterator<Item = Tid> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

/// One of a thread's files in /proc. Bytes that are not UTF-8 become U+FFFD.
pub(crate) fn text(tid: Tid, file: &str) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&read(&path(tid, file))?).into())
}

/// The value on the line `key: value` of such a file.
pub(crate) fn value<T: FromStr>(text: &str, key: &str) -> Option<T> {
    text.lines().find_map(|line| line.strip_prefix(key)?.split_once(':')?.1.trim().parse().ok())
}

/// Under task/, because a process's own `stat` adds up all its threads.
fn path(tid: Tid, file: &str) -> PathBuf {
    format!("/proc/{tid}/task/{tid}/{file}").into()
}

/// A thread that exits between `open` and `read` gives ESRCH, which callers need not tell apart.
fn read(path: &Path) -> io::Result<Vec<u8>> {
    // These files give no size, from which `fs::read` would conclude that they are tiny.
    let mut bytes = Vec::with_capacity(4096);
    let read = File::open(path).and_then(|file| file.take(u64::MAX).read_to_end(&mut bytes));
    read.map(|_| bytes).map_err(|error| match error.raw_os_error() {
        Some(libc::ESRCH) => ErrorKind::NotFound.into(),
        _ => error,
    })
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use nix::sys::wait::{Id, WaitPidFlag, waitid};
    use nix::unistd::{Pid, geteuid, gettid};

    use super::*;

    #[test]
    fn a_name_of_any_bytes_disturbs_no_other_fact() {
        let tid = gettid().as_raw();
        let before = Thread::open(tid).unwrap();
        nix::sys::prctl::set_name(c"\xff) R 1\nUid: 7 7").unwrap();
        let thread = all().find(|thread| thread.tid == tid).unwrap();
        assert_eq!(thread, Thread { name: "\u{fffd}) R 1\nUid: 7 7".into(), ..before });
        assert_eq!(thread.credentials().unwrap().effective_uid, geteuid().as_raw());
        assert_eq!(thread.executable().unwrap(), std::env::current_exe().unwrap());
        assert!(!thread.is_kernel_thread() && !thread.affinity().unwrap().is_empty());
    }

    #[test]
    fn a_zombie_is_exiting_and_a_reaped_thread_is_not_found() {
        let mut child = Command::new("true").spawn().unwrap();
        let tid = child.id() as Tid;
        waitid(Id::Pid(Pid::from_raw(tid)), WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT).unwrap();
        let zombie = Thread::open(tid).unwrap();
        assert!(zombie.is_exiting() && !zombie.is_alive());
        child.wait().unwrap();
        assert_eq!(Thread::open(tid).unwrap_err().kind(), ErrorKind::NotFound);
    }

    #[test]
    fn a_later_thread_with_the_same_id_is_another() {
        let thread = Thread::open(gettid().as_raw()).unwrap();
        assert!(thread.is_alive());
        assert!(!Thread { start_time: thread.start_time - 1, ..thread }.is_alive());
    }

    #[test]
    fn the_starter_of_a_setuid_program_is_found_in_words_of_either_size() {
        for (secure, starter) in [(1, Some(1000)), (0, None)] {
            let wide = [libc::AT_PAGESZ, 4096, libc::AT_UID, 1000, libc::AT_SECURE, secure, 0, 0];
            let narrow = wide.map(|word| word as u32);
            assert_eq!(secure_starter(wide.map(u64::to_ne_bytes).as_flattened()), starter);
            assert_eq!(secure_starter(narrow.map(u32::to_ne_bytes).as_flattened()), starter);
        }
    }

    #[test]
    fn the_system_call_and_proc_give_the_same_capabilities() {
        // The first process has some, even where the tests have none.
        for tid in [1, gettid().as_raw()] {
            let (asked, read) =
                (CapState::get_for_pid(tid).unwrap(), Credentials::of(tid).unwrap());
            assert!(Cap::iter().all(|cap| asked.effective.has(cap) == read.has(cap)));
        }
    }

    #[test]
    fn sets_the_slack_of_one_thread() {
        set_timer_slack(gettid().as_raw(), 123).unwrap();
        assert_eq!(nix::sys::prctl::get_timerslack(), Ok(123));
    }
}
