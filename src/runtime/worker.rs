//! A thread of the agent that sleeps on descriptors until it is told to stop.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use anyhow::{Context, Result, anyhow};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::eventfd::EventFd;
use nix::sys::time::TimeSpec;

use crate::time::Span;

const MOST_SOURCES: usize = 2;

/// The thread is stopped when this is dropped. Its descriptor can be read once it has ended.
pub struct Worker<T> {
    thread: Option<JoinHandle<Result<T>>>,
    ending: Arc<EventFd>,
}

/// The thread's own end of a [`Worker`].
pub struct Control {
    ending: Arc<EventFd>,
    ready: mpsc::SyncSender<()>,
}

/// Tells of the thread's end, and so also of a panic.
impl Drop for Control {
    fn drop(&mut self) {
        let _ = self.ending.write(1);
    }
}

impl<T: Send + 'static> Worker<T> {
    /// Starts `work`, and waits until it calls [`Control::ready`] or fails.
    pub fn start(
        name: &str,
        stack_bytes: usize,
        work: impl FnOnce(&Control) -> Result<T> + Send + 'static,
    ) -> Result<Self> {
        let ending = Arc::new(EventFd::new()?);
        let (ready, is_ready) = mpsc::sync_channel(1);
        let control = Control { ending: Arc::clone(&ending), ready };
        let builder = std::thread::Builder::new().name(name.into()).stack_size(stack_bytes);
        let thread = builder.spawn(move || work(&control))?;
        let mut worker = Self { thread: Some(thread), ending };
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
        self.ending.write(1)?;
        let thread = self.thread.take().context("the thread was stopped twice")?;
        thread.join().map_err(|_| anyhow!("a thread of the agent panicked"))?
    }
}

impl<T> AsFd for Worker<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ending.as_fd()
    }
}

impl<T> Drop for Worker<T> {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}

impl Control {
    /// Lets [`Worker::start`] return.
    pub fn ready(&self) -> Result<()> {
        Ok(self.ready.send(())?)
    }

    /// Sleeps until a source can be read, for `timeout` at most. Says whether to go on. It allocates
    /// nothing.
    pub fn sleep(&self, sources: &[BorrowedFd], timeout: Option<Span>) -> Result<bool> {
        let mut fds = [self.ending.as_fd(); 1 + MOST_SOURCES];
        fds[1..=sources.len()].copy_from_slice(sources);
        let mut fds = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let timeout = timeout.map(|span| TimeSpec::from_duration(span.to_std()));
        match ppoll(&mut fds[..=sources.len()], timeout, None) {
            Ok(_) | Err(Errno::EINTR) => Ok(fds[0].any() != Some(true)),
            Err(error) => Err(error.into()),
        }
    }
}
