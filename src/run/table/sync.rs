//! How workers wait for one another. Each wait is one futex, as in the C library.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst};

use nix::errno::Errno;

use crate::sys::futex;
use crate::tag::Tid;

/// The count of a task's finished jobs, for which its followers wait.
#[derive(Debug, Default)]
pub struct Relay {
    finished: AtomicU64,
    stopped: AtomicBool,
    /// Changes after either of those.
    word: AtomicU32,
}

impl Relay {
    pub fn post(&self) {
        self.finished.fetch_add(1, SeqCst);
        self.wake();
    }

    /// Says that no more jobs will finish.
    pub fn stop(&self) {
        self.stopped.store(true, SeqCst);
        self.wake();
    }

    fn wake(&self) {
        self.word.fetch_add(1, SeqCst);
        let _ = futex::wake_all(&self.word);
    }

    pub fn has_finished(&self, number: u64) -> bool {
        self.finished.load(SeqCst) > number
    }

    /// Waits until job `number` has finished. Says whether it has, or never will.
    pub fn wait(&self, number: u64) -> bool {
        loop {
            let (seen, stopped) = (self.word.load(SeqCst), self.stopped.load(SeqCst));
            let finished = self.has_finished(number);
            if finished || stopped {
                return finished;
            }
            let _ = futex::wait(&self.word, seen);
        }
    }
}

/// A priority-inheritance mutex. The word is its holder's id, to which the kernel adds a bit when
/// another thread waits.
#[derive(Debug, Default)]
pub struct PiMutex(AtomicU32);

#[derive(Debug)]
pub struct Held<'a> {
    word: &'a AtomicU32,
    holder: u32,
}

impl PiMutex {
    /// `me` is the calling thread.
    pub fn lock(&self, me: Tid) -> std::io::Result<Held<'_>> {
        let holder = me.cast_unsigned();
        if self.0.compare_exchange(0, holder, SeqCst, SeqCst).is_err() {
            while let Err(error) = futex::lock_pi(&self.0) {
                if ![Errno::EAGAIN, Errno::EINTR].contains(&error) {
                    return Err(error.into());
                }
            }
        }
        Ok(Held { word: &self.0, holder })
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        if self.word.compare_exchange(self.holder, 0, SeqCst, SeqCst).is_err() {
            let _ = futex::unlock_pi(self.word);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[test]
    fn a_follower_gets_each_finished_job_and_no_other() {
        let relay = Relay::default();
        thread::scope(|scope| {
            let count = || (0..).take_while(|&number| relay.wait(number)).count();
            let followers = [scope.spawn(count), scope.spawn(count)];
            (0..1000).for_each(|_| relay.post());
            relay.stop();
            assert_eq!(followers.map(|follower| follower.join().unwrap()), [1000; 2]);
        });
    }

    #[test]
    fn one_thread_holds_the_mutex_at_a_time() {
        let (mutex, count) = (PiMutex::default(), AtomicU32::new(0));
        let add_slowly = || {
            for _ in 0..20 {
                let _held = mutex.lock(nix::unistd::gettid().as_raw()).unwrap();
                let before = count.load(SeqCst);
                thread::sleep(std::time::Duration::from_micros(100));
                count.store(before + 1, SeqCst);
            }
        };
        thread::scope(|scope| drop([(); 3].map(|()| scope.spawn(add_slowly))));
        assert_eq!(count.into_inner(), 60);
    }
}
