//! Watching the kernel's log for warnings and ejections.

use std::fs::{File, OpenOptions};
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;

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

pub struct KernelLog(File);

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
        // A warning's lines follow one that says "cut here", and end with one that says "end trace".
        let reports = lines.chunk_by(|(_, last), (_, next)| {
            !last.contains("[ end trace") && !next.contains("[ cut here ]")
        });
        let is_known = |report: &[(u32, String)]| {
            let says = |text: &str| report.iter().any(|(_, line)| line.contains(text));
            says(" 6.12.") && FAULTS_OF_6_12.iter().any(|it| it.iter().all(|it| says(it)))
        };
        // A backtrace is indented, and goes with the line before it.
        reports
            .filter(|report| !is_known(report))
            .flat_map(|report| report.chunk_by(|_, (_, next)| next.starts_with("   ")))
            .filter(|message| !excused(&message[0].1))
            .flatten()
            .filter(|(level, text)| *level <= WARNING || is_ejection(text))
            .map(|(_, text)| format!("the kernel logged: {text}"))
            .collect()
    }

    /// Each read gives one record: `priority,sequence,time,flags;text`.
    fn next_line(&mut self) -> Option<(u32, String)> {
        let mut record = [0; 2048];
        let length = match self.0.read(&mut record) {
            Ok(length) => length,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return None,
            Err(error) => return Some((WARNING, format!("more than its buffer holds ({error})"))),
        };
        let record = String::from_utf8_lossy(&record[..length]);
        let (fields, text) = record.lines().next()?.split_once(';')?;
        let priority: u32 = fields.split(',').next()?.parse().ok()?;
        Some((priority % 8, text.into()))
    }
}

fn is_ejection(line: &str) -> bool {
    line.starts_with("sched_ext:")
        && line.contains(" disabled (")
        && !line.contains("unregistered from user space")
}
