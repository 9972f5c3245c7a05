//! A periodic hard interrupt, from a perf event whose samples nobody reads.

use std::io;
use std::os::fd::{FromRawFd, OwnedFd};

use scx_utils::perf::{bindings, perf_event_open};

use crate::time::Span;

const ANY_THREAD: i32 = -1;
const NO_GROUP: i32 = -1;
const CLOSE_ON_EXEC: libc::c_ulong = 8;

/// Interrupts `cpu` every `period`, until the descriptor is closed.
pub fn start(cpu: usize, period: Span) -> io::Result<OwnedFd> {
    let mut event = bindings::perf_event_attr {
        type_: bindings::PERF_TYPE_SOFTWARE,
        size: size_of::<bindings::perf_event_attr>() as u32,
        config: bindings::PERF_COUNT_SW_CPU_CLOCK.into(),
        ..Default::default()
    };
    event.__bindgen_anon_1.sample_period = period.0.cast_unsigned();
    // SAFETY: `event` is a whole structure of the size that it states, and outlives the call.
    let fd =
        unsafe { perf_event_open(&mut event, ANY_THREAD, cpu as i32, NO_GROUP, CLOSE_ON_EXEC) };
    if fd < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the descriptor is new, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}
