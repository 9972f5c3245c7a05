//! Watching the kernel's log for warnings and ejections.

use std::fs::{File, OpenOptions};
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;

use procfs::KernelVersion;
use scx_utils::compat::malformed_scx_kfuncs;

/// KERN_WARNING. Lower levels are worse.
const WARNING: u32 = 4;
/// What the kernel says of the emulator, or of its own scheduling classes.
const NOT_OURS: [&str; 3] =
    ["hrtimer: interrupt took", "DL replenish lagged too much", "RT throttling activated"];
/// What 6.12 warns of in its own books. As a CPU goes offline it stops its fair server, which under
/// sched_ext is not running. And its unload leaves a SCHED_DEADLINE thread's balancing undone.
const FAULTS_OF_6_12: [[&str; 2]; 3] = [
    ["at kernel/sched/deadline.c", "sched_cpu_dying"],
    ["running_bw > old", "inactive_task_timer"],
    ["rq->balance_callback &&", "(disabling)"],
];
/// What a kernel says as we load, if its build has left us no other way to set a slice.
const SETS_SLICES_DIRECTLY: [&str; 2] =
    ["Writing directly to p->scx.slice", "bpf_scx_btf_struct_access: "];
const NEVER_EXPECTED: [&str; 2] = ["WARNING:", "BUG:"];

/// While an older kernel such as 6.17 unloads a scheduler, a CPU can go idle before it has fetched the
/// threads that wait, ksoftirqd among them. The kernel, and no longer the scheduler, dispatches then.
const IDLES_IN_UNLOAD: &str = "NOHZ tick-stop error: local softirq work is pending";
const FETCHES_IN_UNLOAD_SINCE: (u8, u8) = (6, 19);
const UNLOAD_MICROS: u64 = 200_000;

pub struct KernelLog(File);

struct Line {
    level: u32,
    micros: u64,
    text: String,
}

impl KernelLog {
    pub fn from_now() -> Self {
        let mut options = OpenOptions::new();
        let mut log = options.read(true).custom_flags(libc::O_NONBLOCK).open("/dev/kmsg").unwrap();
        log.seek(SeekFrom::End(0)).unwrap();
        Self(log)
    }

    /// The lines since the last call that should fail a test.
    pub fn faults(&mut self, expected: &[&str]) -> Vec<String> {
        let excused = |text: &str| {
            let holds = |part: &&str| text.contains(part);
            let is_forced = || {
                let is_setter = |name: &String| name.starts_with("scx_bpf_task_set_");
                SETS_SLICES_DIRECTLY.iter().any(holds)
                    && malformed_scx_kfuncs().iter().any(is_setter)
            };
            (NOT_OURS.iter().chain(expected).any(holds) || is_forced())
                && !NEVER_EXPECTED.iter().any(holds)
        };
        let lines = Vec::from_iter(std::iter::from_fn(|| self.next_line()));
        let idled_in_unload = |line: &Line| {
            let (during, (major, minor)) =
                (line.micros..line.micros + UNLOAD_MICROS, FETCHES_IN_UNLOAD_SINCE);
            line.text.starts_with(IDLES_IN_UNLOAD)
                && lines.iter().any(|end| is_unload(&end.text) && during.contains(&end.micros))
                && KernelVersion::current().unwrap() < KernelVersion::new(major, minor, 0)
        };
        // A warning's lines follow one that says "cut here", and end with one that says "end trace".
        let reports = lines.chunk_by(|last, next| {
            !last.text.contains("[ end trace") && !next.text.contains("[ cut here ]")
        });
        let is_known = |report: &[Line]| {
            let says = |text: &str| report.iter().any(|line| line.text.contains(text));
            says(" 6.12.") && FAULTS_OF_6_12.iter().any(|it| it.iter().all(|it| says(it)))
        };
        // A backtrace is indented, and goes with the line before it.
        reports
            .filter(|report| !is_known(report))
            .flat_map(|report| report.chunk_by(|_, next| next.text.starts_with("   ")))
            .filter(|message| !excused(&message[0].text) && !idled_in_unload(&message[0]))
            .flatten()
            .filter(|line| line.level <= WARNING || is_ejection(&line.text))
            .map(|line| format!("the kernel logged: {}", line.text))
            .collect()
    }

    /// Each read gives one record: `priority,sequence,time,flags;text`.
    fn next_line(&mut self) -> Option<Line> {
        let mut record = [0; 2048];
        let length = match self.0.read(&mut record) {
            Ok(length) => length,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return None,
            Err(error) => {
                let text = format!("more than its buffer holds ({error})");
                return Some(Line { level: WARNING, micros: 0, text });
            }
        };
        let record = String::from_utf8_lossy(&record[..length]);
        let (fields, text) = record.lines().next()?.split_once(';')?;
        let mut fields = fields.split(',');
        let priority: u32 = fields.next()?.parse().ok()?;
        Some(Line { level: priority % 8, micros: fields.nth(1)?.parse().ok()?, text: text.into() })
    }
}

fn is_unload(line: &str) -> bool {
    line.starts_with("sched_ext:") && line.contains(" disabled (")
}

fn is_ejection(line: &str) -> bool {
    is_unload(line) && !line.contains("unregistered from user space")
}
