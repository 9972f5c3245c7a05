//! scx_rustland_core as the user engine's [`Carrier`].

use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};

use anyhow::Result;
use scx_llzl::runtime::user::{Carrier, Runnable};
use scx_llzl::time::Span;
use scx_utils::UserExitInfo;

use self::connector::{BpfScheduler, DispatchedTask, RL_CPU_ANY};

macro_rules! generated {
    ($($name:ident = $file:literal;)*) => {$(
        #[allow(warnings, unsafe_code, clippy::all, clippy::restriction)]
        pub mod $name {
            include!(concat!(env!("OUT_DIR"), "/rustland/", $file));
        }
    )*};
}

generated! {
    bpf_intf = "bpf_intf.rs";
    bpf_skel = "bpf_skel.rs";
    connector = "src/bpf.rs";
}

struct Rustland(BpfScheduler<'static>);

pub fn load(exit_dump_len: u32) -> Result<Box<dyn Carrier>> {
    let storage = Box::leak(Box::new(MaybeUninit::uninit()));
    // With its own choice of idle CPUs off, every thread comes to us. With a default slice of zero,
    // a thread that is kicked or yields leaves its CPU even when no other wants it.
    let (partial, debug, builtin_idle, numa_local, slice) = (false, false, false, false, 0);
    let scheduler = BpfScheduler::init(
        storage,
        None,
        exit_dump_len,
        partial,
        debug,
        builtin_idle,
        numa_local,
        slice,
        "llzl_user",
    )?;
    Ok(Box::new(Rustland(scheduler)))
}

impl Carrier for Rustland {
    fn queue_fd(&self) -> BorrowedFd<'_> {
        self.0.skel.maps.queued.as_fd()
    }

    fn next(&mut self) -> Option<Runnable> {
        let task = self.0.dequeue_task().ok()??;
        Some(Runnable {
            tid: task.pid,
            serial: task.enq_cnt,
            weight: task.weight,
            vtime: task.vtime,
            ran: Span(task.stop_ts.wrapping_sub(task.start_ts).cast_signed()),
            ran_since_waking: Span(task.exec_runtime.cast_signed()),
        })
    }

    fn dispatch(&mut self, thread: &Runnable, cpu: Option<usize>, slice: Span, vtime: u64) -> bool {
        let task = DispatchedTask {
            pid: thread.tid,
            cpu: cpu.map_or(RL_CPU_ANY, |cpu| cpu as i32),
            flags: 0,
            slice_ns: slice.0.cast_unsigned(),
            vtime,
            enq_cnt: thread.serial,
        };
        self.0.dispatch_task(&task).is_ok()
    }

    fn exit_info(&mut self) -> Option<UserExitInfo> {
        let skel = &self.0.skel;
        self.0.skel.maps.data_data.as_ref().filter(|data| data.uei.kind != 0)?;
        Some(scx_utils::uei_read!(skel, uei))
    }
}
