//! What the kernel tells of threads, whichever scheduler runs them.

use crate::tag::Tid;
use crate::time::Instant;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Event {
    pub time: Instant,
    pub tid: Tid,
    pub kind: Kind,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// It starts a thread or a process.
    Starts(Tid),
    /// By this thread, or else by an interrupt.
    IsWoken(Option<Tid>),
    Runs,
    Stops(Stop, Label),
    Arms(Timer),
    /// It cancels the timer with this address.
    Cancels(u64),
    EntersYield,
    LeavesYield,
}

/// Why a thread leaves its CPU.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    Runnable,
    Asleep,
    Dead,
}

/// As much of who a thread is as comes with each switch.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Label {
    /// Padded with zeros.
    pub name: [u8; 16],
    /// On the kernel's own scale. It changes with the thread's class.
    pub priority: i32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Timer {
    pub address: u64,
    /// The time that was asked for.
    pub expiry: Instant,
    /// The same with the thread's timer slack.
    pub latest: Instant,
}

impl Label {
    pub fn named(name: &[u8]) -> Self {
        let mut label = Self::default();
        let bytes = name.iter().take_while(|&&byte| byte != 0);
        label.name.iter_mut().zip(bytes).for_each(|(place, byte)| *place = *byte);
        label
    }

    /// Bytes that are not UTF-8 become U+FFFD, as they do for a rule.
    pub fn name(&self) -> String {
        String::from_utf8_lossy(&self.name).trim_end_matches('\0').into()
    }
}
