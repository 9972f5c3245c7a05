//! A trace buffer of our own in tracefs. The kernel fills it with the events of chosen threads and
//! of all that they start, and disturbs no other tracer.

mod decode;
mod janitor;
mod page;

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use strum::IntoEnumIterator;

use self::decode::{Layout, Tracepoint};
use self::page::Page;
use super::event::Event;
use crate::clock::now;
use crate::tag::Tid;
use crate::time::{Instant, Span};

const MOUNTS: [&str; 2] = ["/sys/kernel/tracing", "/sys/kernel/debug/tracing"];
/// Our process id follows.
const PREFIX: &str = "scx_llzl-learn-";
/// A record is dated before it is written, so the newest may still lack some from other CPUs.
const SETTLING: Span = Span::millis(2);
/// No architecture's pages are larger, and a read gives at most one.
const PAGE_BYTES: usize = 64 * 1024;

pub struct Tracer {
    cpus: Vec<Cpu>,
    layouts: Vec<Layout>,
    buffer_bytes: usize,
    /// Read, but too new to be put in order.
    unsettled: Vec<Event>,
    /// The times in which some CPU's events were overwritten.
    pub holes: Vec<Range<Instant>>,
    /// Closing it stops the tracing and frees the buffer, even if we are killed.
    _lease: File,
    /// Last, since it cannot be removed while any of its files is open.
    folder: Folder,
}

struct Cpu {
    folder: PathBuf,
    pages: File,
    read_until: Instant,
}

struct Folder(PathBuf);

impl Tracer {
    /// Traces the calling thread, and so whatever it starts. Each CPU has `buffer_kib` for events.
    /// The process must have no other thread.
    pub fn start(buffer_kib: u32) -> Result<Self> {
        let folder = Folder::create()?;
        folder.set("tracing_on", "0")?;
        folder.set("options/disable_on_free", "1")?;
        let lease = File::options().write(true).open(folder.0.join("free_buffer"))?;
        folder.set("trace_clock", "mono")?;
        folder.set("buffer_size_kb", &buffer_kib.to_string()).context("lower --buffer")?;
        folder.set("options/overwrite", "1")?;
        folder.set("options/event-fork", "1")?;
        folder.set("set_event_pid", &nix::unistd::gettid().to_string())?;
        let exists =
            |point: &Tracepoint| folder.0.join("events").join(point.description().0).exists();
        let wanted = Tracepoint::iter().filter(|point| !point.is_optional() || exists(point));
        let layouts = wanted.map(|point| folder.enable(point)).collect::<Result<_>>()?;
        let cpus = fs::read_dir(folder.0.join("per_cpu"))?.map(|entry| Cpu::open(entry?.path()));
        let cpus = cpus.collect::<io::Result<_>>().context("cannot open the trace buffer")?;
        folder.set("tracing_on", "1")?;
        let (unsettled, holes) = Default::default();
        let buffer_bytes = buffer_kib as usize * 1024;
        Ok(Self { cpus, layouts, buffer_bytes, unsettled, holes, _lease: lease, folder })
    }

    /// Traces these threads too.
    pub fn add(&self, tids: &[Tid]) -> Result<()> {
        self.folder
            .set("set_event_pid", &tids.iter().map(|tid| format!("{tid} ")).collect::<String>())
    }

    pub fn sees_yields(&self) -> bool {
        self.layouts.len() == Tracepoint::iter().len()
    }

    /// The events since the last call, in order of time.
    pub fn events(&mut self) -> Result<Vec<Event>> {
        self.events_until(now() - SETTLING)
    }

    /// Stops tracing, and gives the events that are left.
    pub fn last_events(&mut self) -> Result<Vec<Event>> {
        self.folder.set("tracing_on", "0")?;
        self.events_until(Instant::NEVER)
    }

    /// How many records the kernel could not keep for us.
    pub fn lost(&self) -> u64 {
        let lost = |line: &str| {
            let (key, count) = line.split_once(": ")?;
            ["overrun", "commit overrun", "dropped events"].contains(&key).then_some(())?;
            count.parse::<u64>().ok()
        };
        let stats = self.cpus.iter().flat_map(|cpu| fs::read_to_string(cpu.folder.join("stats")));
        stats.map(|stats| stats.lines().filter_map(lost).sum::<u64>()).sum()
    }

    fn events_until(&mut self, end: Instant) -> Result<Vec<Event>> {
        let mut bytes = vec![0; PAGE_BYTES];
        for cpu in &mut self.cpus {
            // A CPU that writes faster than we read must not keep us from the others.
            let mut allowance = 2 * self.buffer_bytes + PAGE_BYTES;
            while allowance > 0
                && let Some(length) = cpu.read(&mut bytes)?
            {
                allowance = allowance.saturating_sub(length);
                let page = Page::new(&bytes[..length]).context(
                    "the trace buffer has a form that we do not know; learn needs a 64-bit kernel",
                )?;
                let mut is_first_after_loss = page.follows_loss;
                for (time, record) in page {
                    if std::mem::take(&mut is_first_after_loss) {
                        self.holes.push(cpu.read_until..time);
                    }
                    self.layouts.iter().find_map(|it| it.decode(time, record, &mut self.unsettled));
                    cpu.read_until = time;
                }
            }
        }
        self.unsettled.sort_by_key(|event| event.time);
        let settled = self.unsettled.partition_point(|event| event.time <= end);
        Ok(self.unsettled.drain(..settled).collect())
    }
}

impl Cpu {
    fn open(folder: PathBuf) -> io::Result<Self> {
        let mut options = File::options();
        options.read(true).custom_flags(libc::O_NONBLOCK);
        Ok(Self { pages: options.open(folder.join("trace_pipe_raw"))?, folder, read_until: now() })
    }

    /// The length of the next page, if there is one. A CPU that was never online has no buffer.
    fn read(&mut self, page: &mut [u8]) -> Result<Option<usize>> {
        match self.pages.read(page) {
            Ok(length) => Ok((length > 0).then_some(length)),
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENODEV)) => {
                Ok(None)
            }
            Err(error) => Err(error).context("cannot read the trace buffer"),
        }
    }
}

impl Folder {
    fn create() -> Result<Self> {
        for mount in MOUNTS {
            let instances = Path::new(mount).join("instances");
            remove_abandoned(&instances);
            let folder = instances.join(format!("{PREFIX}{}", std::process::id()));
            if instances.exists() {
                janitor::post(&folder).context("cannot start the process that tidies tracefs")?;
            }
            match fs::create_dir(&folder) {
                Ok(()) => return Ok(Self(folder)),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(_) if !nix::unistd::geteuid().is_root() => {
                    bail!(
                        "learn reads the kernel's tracepoints, which needs root; run it with sudo"
                    )
                }
                Err(error) => bail!(
                    "cannot make {}: {error}; learn needs to write to tracefs, which a container or the kernel's lockdown may forbid",
                    folder.display()
                ),
            }
        }
        Err(anyhow!("tracefs is not mounted; run `sudo mount -t tracefs tracefs {}`", MOUNTS[0]))
    }

    /// Appends, because truncating the list of threads would empty it.
    fn set(&self, file: &str, value: &str) -> Result<()> {
        let path = self.0.join(file);
        let written = File::options()
            .append(true)
            .open(&path)
            .and_then(|mut it| it.write_all(value.as_bytes()));
        written.with_context(|| format!("cannot write {}", path.display()))
    }

    fn enable(&self, tracepoint: Tracepoint) -> Result<Layout> {
        let name = tracepoint.description().0;
        let unusable = || format!("cannot use this kernel's tracepoint {name}");
        let format = fs::read_to_string(self.0.join(format!("events/{name}/format")));
        let layout = Layout::parse(tracepoint, &format.with_context(unusable)?);
        self.set(&format!("events/{name}/enable"), "1")?;
        layout.with_context(unusable)
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        let _ = janitor::remove(&self.0);
    }
}

/// Removes the folders of earlier runs that were killed together with their janitors.
fn remove_abandoned(instances: &Path) {
    let is_another_process =
        |pid: &str| pid != std::process::id().to_string() && Path::new("/proc").join(pid).exists();
    for entry in fs::read_dir(instances).into_iter().flatten().flatten() {
        if let Some(pid) = entry.file_name().to_string_lossy().strip_prefix(PREFIX)
            && !is_another_process(pid)
        {
            let _ = janitor::remove(&entry.path());
        }
    }
}
