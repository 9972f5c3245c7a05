//! The deciding thread, which must run whatever the jobs are doing.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use anyhow::{Context, Result, anyhow};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::eventfd::EventFd;
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::time::TimeSpec;

use crate::sys::sched::{Class, THIS_THREAD, set_class};
use crate::time::Span;

/// The highest. The kernel cannot move a thread that is preempted in a BPF call to another CPU.
const PRIORITY: u32 = 99;
/// All of it is locked in memory.
const STACK_BYTES: usize = 1 << 20;

/// A SCHED_FIFO thread, which is stopped when this is dropped. Its descriptor can be read once it
/// has ended.
pub struct Worker<T> {
    thread: Option<JoinHandle<Result<T>>>,
    ending: Ending,
}

/// The thread's own end of a [`Worker`].
pub struct Control {
    ending: Ending,
    ready: mpsc::SyncSender<()>,
}

/// Both ends signal this when they are dropped, and so also after a panic.
struct Ending(Arc<EventFd>);

impl Drop for Ending {
    fn drop(&mut self) {
        let _ = self.0.write(1);
    }
}

impl<T: Send + 'static> Worker<T> {
    /// Starts `work`, and waits until it calls [`Control::ready`] or fails.
    pub fn start(
        name: &str,
        work: impl FnOnce(&Control) -> Result<T> + Send + 'static,
    ) -> Result<Self> {
        let event = Arc::new(EventFd::new()?);
        let (ready, is_ready) = mpsc::sync_channel(1);
        let control = Control { ending: Ending(Arc::clone(&event)), ready };
        mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE)
            .context("cannot lock the agent in memory; it needs CAP_IPC_LOCK")?;
        let builder = std::thread::Builder::new().name(name.into()).stack_size(STACK_BYTES);
        let thread = builder.spawn(move || work(&control))?;
        let mut worker = Self { thread: Some(thread), ending: Ending(event) };
        match is_ready.recv() {
            Ok(()) => Ok(worker),
            Err(_) => {
                Err(worker.stop().err().unwrap_or(anyhow!("the thread {name} ended at once")))
            }
        }
    }
}

impl<T> Worker<T> {
    pub fn stop(&mut self) -> Result<T> {
        self.ending.0.write(1)?;
        let thread = self.thread.take().context("the thread was stopped twice")?;
        thread.join().map_err(|_| anyhow!("a thread of the agent panicked"))?
    }
}

impl<T> AsFd for Worker<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ending.0.as_fd()
    }
}

impl<T> Drop for Worker<T> {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}

impl Control {
    /// Raises the thread above the jobs, and lets [`Worker::start`] return.
    pub fn ready(&self) -> Result<()> {
        set_class(THIS_THREAD, Class::Fifo(PRIORITY)).context(
            "the agent cannot use SCHED_FIFO; it needs CAP_SYS_NICE and real-time bandwidth",
        )?;
        Ok(self.ready.send(())?)
    }

    /// Sleeps until a source can be read, for `timeout` at most. Says whether to go on.
    pub fn sleep(&self, sources: [BorrowedFd; 2], timeout: Span) -> Result<bool> {
        let [first, second] = sources;
        let mut fds =
            [self.ending.0.as_fd(), first, second].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        match ppoll(&mut fds, Some(TimeSpec::from_duration(timeout.to_std())), None) {
            Ok(_) | Err(Errno::EINTR) => Ok(fds[0].any() != Some(true)),
            Err(error) => Err(error.into()),
        }
    }
}
