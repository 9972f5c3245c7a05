//! How slow each kernel and engine may be, on the lab's virtual time. The scheduler has no say in these.

use scx_llzl::runtime::Engine;
use scx_llzl::time::Span;

use crate::harness::{Kernel, Lab};

/// How long a timer, a decision and a switch may take. No margin needs to be wider.
pub fn latency() -> Span {
    let lab = Lab::current();
    Span::micros(match (lab.engine, lab.kernel) {
        (Engine::User, _) => 1000,
        (Engine::Kernel, Kernel::Rt) => 800,
        (Engine::Kernel, _) => 300,
    })
}

/// How late a thread may see what should happen at once. A release takes as long again, to wake the thread.
pub fn tolerance() -> Span {
    latency() * 2
}
