//! Periodic hard interrupts, from perf events whose samples nobody reads.

use std::io;
use std::os::fd::{FromRawFd, OwnedFd};

use scx_utils::perf::{bindings, perf_event_open};

use crate::time::Span;

const ANY_THREAD: i32 = -1;
const NO_GROUP: i32 = -1;
const CLOSE_ON_EXEC: libc::c_ulong = 8;

/// Interrupts `cpu` every `period`, until the descriptor is closed.
pub fn start(cpu: usize, period: Span) -> io::Result<OwnedFd> {
    open(cpu, |event| event.__bindgen_anon_1.sample_period = period.0.cast_unsigned())
}

/// Keeps the tick going on every busy CPU, until the descriptor is closed. The kernel does that
/// while any event is set to a frequency, even one that is disabled.
pub(crate) fn keep_ticks(cpu: usize) -> io::Result<OwnedFd> {
    open(cpu, |event| {
        // Not a clock, whose frequency the kernel would turn into a period.
        event.config = bindings::PERF_COUNT_SW_DUMMY.into();
        event.set_freq(1);
        event.set_disabled(1);
        event.__bindgen_anon_1.sample_freq = 1;
    })
}

fn open(cpu: usize, configure: impl FnOnce(&mut bindings::perf_event_attr)) -> io::Result<OwnedFd> {
    let mut event = bindings::perf_event_attr {
        type_: bindings::PERF_TYPE_SOFTWARE,
        size: size_of::<bindings::perf_event_attr>() as u32,
        config: bindings::PERF_COUNT_SW_CPU_CLOCK.into(),
        ..Default::default()
    };
    // perf throttles an event that takes many samples between ticks, and an idle CPU has no tick.
    event.set_exclude_user(1);
    event.set_exclude_kernel(1);
    configure(&mut event);
    // SAFETY: `event` is a whole structure of the size that it states, and outlives the call.
    let fd =
        unsafe { perf_event_open(&mut event, ANY_THREAD, cpu as i32, NO_GROUP, CLOSE_ON_EXEC) };
    if fd < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the descriptor is new, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}
