//! The kernel's rules for a `struct sched_attr`, and how one stands for a tag.

use nix::errno::Errno;

use super::denial::Denial;
use crate::runtime::thread::SCHED_EXT;
use crate::sys::sched_attr::{RESET_ON_FORK, SchedAttr};
use crate::tag::{Tag, Wishes};
use crate::time::Span;

const RECLAIM: u64 = libc::SCHED_FLAG_RECLAIM as u64;
const OVERRUN_SIGNAL: u64 = libc::SCHED_FLAG_DL_OVERRUN as u64;
pub const KEEP_POLICY: u64 = libc::SCHED_FLAG_KEEP_POLICY as u64;
pub const KEEP_PARAMS: u64 = libc::SCHED_FLAG_KEEP_PARAMS as u64;
pub const UTIL_CLAMP: u64 = libc::SCHED_FLAG_UTIL_CLAMP as u64;
const KNOWN_FLAGS: u64 = libc::SCHED_FLAG_ALL as u64;
/// The flags that `sched_getattr` gives back.
const KEPT_FLAGS: u64 = RESET_ON_FORK | OVERRUN_SIGNAL | RECLAIM;

/// What a thread asked of SCHED_DEADLINE.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reservation {
    pub tag: Tag,
    pub flags: u64,
}

impl Reservation {
    pub fn asked_by(attr: &SchedAttr) -> Result<Self, Denial> {
        let invalid = |reason| Denial(Errno::EINVAL, reason);
        let SchedAttr { size, flags, priority, .. } = *attr;
        if flags & !KNOWN_FLAGS != 0 {
            return Err(invalid(format!("sched_flags ({flags:#x}) has unknown bits; clear them")));
        }
        if flags & UTIL_CLAMP != 0 && (size as usize) < SchedAttr::SIZE {
            return Err(invalid(format!("its size ({size}) has no room for a clamp; raise it")));
        }
        if priority != 0 {
            return Err(invalid(format!("sched_priority is {priority}; it must be 0")));
        }
        let span = |nanoseconds: u64| Span(nanoseconds.try_into().unwrap_or(i64::MAX));
        let period = (attr.period != 0).then(|| span(attr.period));
        let tag = Tag::new(span(attr.runtime), span(attr.deadline), period)
            .map_err(|rule| invalid(format!("the runtime is taken as the WCET, and {rule}")))?;
        Ok(Self { tag, flags: flags & KEPT_FLAGS })
    }

    /// `wishes`, with those that the flags stand for.
    pub fn wishes(&self, wishes: Wishes) -> Wishes {
        let [reclaim, overrun_signal] =
            [RECLAIM, OVERRUN_SIGNAL].map(|flag| self.flags & flag != 0);
        Wishes { reclaim, overrun_signal, ..wishes }
    }

    /// The request that `attr` comes to, for a thread that has this reservation. The kernel puts the
    /// present times and flags in place of those that are to be kept.
    pub fn completing(&self, attr: &SchedAttr) -> SchedAttr {
        let mut whole = *attr;
        if attr.flags & KEEP_PARAMS != 0 {
            let flags = attr.flags & !(RECLAIM | OVERRUN_SIGNAL) | self.flags & !RESET_ON_FORK;
            whole =
                SchedAttr { size: attr.size, policy: attr.policy, flags, ..self.shown(*attr, 0) };
        }
        if attr.flags & KEEP_POLICY != 0 {
            whole.policy = libc::SCHED_DEADLINE;
            whole.flags = whole.flags & !RESET_ON_FORK | self.flags & RESET_ON_FORK;
        }
        whole
    }

    /// What `sched_getattr` tells a caller that has room for `room` bytes, given the true `actual`.
    pub fn shown(&self, actual: SchedAttr, room: usize) -> SchedAttr {
        let SchedAttr { util_min, util_max, .. } = actual;
        let size = room.min(SchedAttr::SIZE) as u32;
        SchedAttr { size, util_min, util_max, ..SchedAttr::reserving(self.tag, self.flags) }
    }
}

/// Whether the kernel takes a structure of this size.
pub fn is_valid_size(size: usize) -> bool {
    (SchedAttr::FIRST_SIZE..=procfs::page_size() as usize).contains(&size)
}

/// Copies the structure as the kernel does: a shorter one is padded, and a longer one must end in zeroes.
pub fn copy(read: impl Fn(&mut [u8]) -> nix::Result<()>) -> nix::Result<SchedAttr> {
    // Most are whole, and one read is quicker than two.
    let mut whole = SchedAttr::default();
    match read(whole.bytes()).map(|()| whole.size as usize) {
        Ok(SchedAttr::SIZE) => return Ok(whole),
        Ok(SchedAttr::FIRST_SIZE) => return Ok(SchedAttr { util_min: 0, util_max: 0, ..whole }),
        _ => {}
    }
    let mut size = [0; size_of::<u32>()];
    read(&mut size)?;
    let size = match u32::from_ne_bytes(size) as usize {
        0 => SchedAttr::FIRST_SIZE,
        size if is_valid_size(size) => size,
        _ => return Err(Errno::E2BIG),
    };
    let mut bytes = vec![0; size.max(SchedAttr::SIZE)];
    read(&mut bytes[..size])?;
    let (known, unknown) = bytes.split_at(SchedAttr::SIZE);
    if unknown.iter().any(|&byte| byte != 0) {
        return Err(Errno::E2BIG);
    }
    whole.bytes().copy_from_slice(known);
    Ok(SchedAttr { size: size as u32, ..whole })
}

/// Whether this is a well-formed request for one of the kernel's other policies.
pub fn is_other_policy(attr: &SchedAttr) -> bool {
    let priorities = match attr.policy {
        libc::SCHED_FIFO | libc::SCHED_RR => 1..=99,
        libc::SCHED_OTHER | libc::SCHED_BATCH | libc::SCHED_IDLE | SCHED_EXT => 0..=0,
        _ => return false,
    };
    priorities.contains(&attr.priority) && attr.flags & !KNOWN_FLAGS == 0
}

#[cfg(test)]
mod tests {
    use super::*;

    fn asking(runtime: u64, deadline: u64, period: u64) -> SchedAttr {
        let [runtime, deadline, period] =
            [runtime, deadline, period].map(|ms| ms.saturating_mul(1_000_000));
        SchedAttr {
            size: 48,
            policy: libc::SCHED_DEADLINE,
            runtime,
            deadline,
            period,
            ..Default::default()
        }
    }

    fn copy_from(size: u32, tail: &[u8]) -> nix::Result<SchedAttr> {
        let attr = SchedAttr { size, util_max: 7, ..asking(1, 2, 3) };
        let memory = [{ attr }.bytes(), tail].concat();
        copy(|buffer| {
            buffer.copy_from_slice(memory.get(..buffer.len()).ok_or(Errno::EFAULT)?);
            Ok(())
        })
    }

    #[test]
    fn a_period_of_zero_is_shown_as_the_deadline_and_flags_come_back() {
        let asked = SchedAttr { flags: RESET_ON_FORK | KEEP_POLICY, ..asking(10, 100, 0) };
        let shown = Reservation::asked_by(&asked).unwrap().shown(SchedAttr::default(), 48);
        assert_eq!(shown, SchedAttr { flags: RESET_ON_FORK, ..asking(10, 100, 100) });
    }

    #[test]
    fn each_broken_rule_is_einval_and_is_named() {
        for (attr, rule) in [
            (asking(0, 100, 100), "below the least"),
            (asking(20, 10, 100), "above the deadline"),
            (asking(1, 0, 100), "above the deadline"),
            (asking(1, 100, 10), "above the period"),
            (asking(1, 100, u64::MAX), "above the longest"),
            (SchedAttr { priority: 1, ..asking(1, 2, 3) }, "sched_priority"),
            (SchedAttr { flags: 1 << 28, ..asking(1, 2, 3) }, "unknown bits"),
            (SchedAttr { flags: UTIL_CLAMP, ..asking(1, 2, 3) }, "clamp"),
        ] {
            let Denial(errno, reason) = Reservation::asked_by(&attr).unwrap_err();
            assert!(errno == Errno::EINVAL && reason.contains(rule), "{errno}: {reason}");
        }
    }

    #[test]
    fn the_size_decides_how_much_is_copied() {
        let util_max = |size, tail: &[u8]| copy_from(size, tail).map(|attr| attr.util_max);
        assert_eq!(util_max(0, &[]), Ok(0));
        assert_eq!(util_max(48, &[]), Ok(0));
        assert_eq!(util_max(56, &[1]), Ok(7));
        assert_eq!(util_max(58, &[0, 0]), Ok(7));
        assert_eq!(util_max(58, &[0, 1]), Err(Errno::E2BIG));
        assert_eq!(util_max(58, &[0]), Err(Errno::EFAULT));
        assert_eq!(util_max(47, &[]), Err(Errno::E2BIG));
        assert_eq!(util_max(u32::MAX, &[]), Err(Errno::E2BIG));
    }
}
