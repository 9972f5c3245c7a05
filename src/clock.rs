//! The clocks of real threads. `CLOCK_MONOTONIC` is also the clock of the kernel's timers and of BPF.

use nix::errno::Errno;
use nix::sys::time::TimeSpec;
use nix::time::{ClockId, ClockNanosleepFlags, clock_nanosleep};

use crate::sys::spin;
use crate::time::{Instant, Span};

fn read(clock: ClockId) -> Span {
    let time = clock.now().expect("Linux always has this clock");
    Span::secs(time.tv_sec()) + Span(time.tv_nsec())
}

pub fn now() -> Instant {
    Instant::ZERO + read(ClockId::CLOCK_MONOTONIC)
}

/// The CPU time that this thread has used. A system call that takes the run queue's lock.
pub fn thread_cpu_time() -> Span {
    read(ClockId::CLOCK_THREAD_CPUTIME_ID)
}

/// Sleeps on an absolute timer, through any signal.
pub fn sleep_until(end: Instant) {
    let end = TimeSpec::from_duration((end - Instant::ZERO).to_std());
    let absolute = ClockNanosleepFlags::TIMER_ABSTIME;
    while clock_nanosleep(ClockId::CLOCK_MONOTONIC, absolute, &end) == Err(Errno::EINTR) {}
}

/// Asks `condition` at each `step` until `end`, and says whether it came to hold.
pub fn wait_for(end: Instant, step: Span, mut condition: impl FnMut() -> bool) -> bool {
    while !condition() {
        if now() >= end {
            return false;
        }
        sleep_until(now() + step);
    }
    true
}

/// Uses `work` of this thread's CPU time, however often it is preempted.
pub fn burn(work: Span) {
    burn_while(work, |_| true);
}

/// As [`burn`], but asks `go_on` every few microseconds, with the time. Says if the work was done.
///
/// CPU time passes no faster than the wall clock, which costs no system call. So this spins on the
/// wall clock for what is left, and only then asks how much of that time the thread had a CPU.
pub fn burn_while(work: Span, mut go_on: impl FnMut(Instant) -> bool) -> bool {
    let goal = thread_cpu_time() + work;
    let mut left = work;
    while left > Span::ZERO {
        let mut time = now();
        let end = time + left;
        while time < end {
            if !go_on(time) {
                return false;
            }
            spin::briefly();
            time = now();
        }
        left = goal - thread_cpu_time();
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_off_the_cpu_is_not_work() {
        let (before, mut naps) = (thread_cpu_time(), 0..3);
        assert!(burn_while(Span::millis(2), |time| {
            naps.next().inspect(|_| sleep_until(time + Span::millis(3)));
            true
        }));
        assert!(thread_cpu_time() - before >= Span::millis(2));
    }

    #[test]
    fn burning_stops_when_told() {
        assert!(!burn_while(Span::secs(3600), |_| false));
    }
}
