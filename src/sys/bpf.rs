//! The generated bindings of the BPF half, its shared memory and its callable programs.

use std::io;
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};

use libbpf_rs::libbpf_sys::{bpf_prog_test_run_opts, bpf_test_run_opts};
use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mmap, munmap};

pub(crate) use skel::types::{counts as Counts, cpu_state as Cpu, job as Job};

#[allow(warnings, clippy::all, clippy::restriction, missing_docs)]
pub mod intf {
    include!(concat!(env!("OUT_DIR"), "/bpf_intf.rs"));
}

#[allow(warnings, clippy::all, clippy::restriction, missing_docs)]
pub mod skel {
    include!(concat!(env!("OUT_DIR"), "/bpf_skel.rs"));
}

/// A view of the BPF half's global tables. BPF writes them meanwhile, so a copy of more than one
/// word may be torn.
#[derive(Debug)]
pub(crate) struct Tables(NonNull<skel::types::bss>);

// SAFETY: the mapping belongs to no thread, and every access to it is volatile or atomic.
unsafe impl Send for Tables {}
// SAFETY: as for `Send`.
unsafe impl Sync for Tables {}

macro_rules! readers {
    ($($name:ident($($index:ident),*) -> $type:ty = { $($place:tt)+ };)*) => {$(
        pub fn $name(&self $(, $index: usize)*) -> $type {
            // SAFETY: the mapping lives as long as `self`, an index is checked against the array's
            // length, and the type is made of integers, so that any bits are a value.
            unsafe { (&raw const (*self.0.as_ptr()).$($place)+).read_volatile() }
        }
    )*};
}

impl Tables {
    const SIZE: NonZeroUsize = NonZeroUsize::new(size_of::<skel::types::bss>()).expect("not empty");

    /// Maps the tables in place of the skeleton's own view, whose pages would count a second time.
    pub fn take(skel: &mut skel::BpfSkel) -> io::Result<Self> {
        if let Some(view) = skel.maps.bss_data.take() {
            let (start, unwanted) = (NonNull::from(view).cast(), MmapAdvise::MADV_DONTNEED);
            // SAFETY: the only reference to this shared mapping is gone, and the map keeps its contents.
            let _ = unsafe { madvise(start, Self::SIZE.get(), unwanted) };
        }
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: a new mapping, at an address of the kernel's choosing, of a map of that size.
        let start =
            unsafe { mmap(None, Self::SIZE, access, MapFlags::MAP_SHARED, &skel.maps.bss, 0) };
        Ok(Self(start?.cast()))
    }

    readers! {
        job_domain(slot) -> u32 = { jobs[slot].domain };
        admitted_seats(slot) -> u64 = { jobs[slot].admitted_seats };
        runner(slot) -> i32 = { jobs[slot].loan.runner };
        edition(id) -> u32 = { domains[id].edition };
        online_seats(id) -> u64 = { domains[id].online };
        agent_alarm(id) -> i64 = { domains[id].agent_alarm };
        cpu_domain(id) -> u32 = { cpus[id].domain };
        cpu_seat(id) -> u32 = { cpus[id].seat };
        lapses() -> u64 = { lapses };
        worst_lapse() -> i64 = { worst_lapse };
        cpu_changes() -> u32 = { cpu_changes };
        timer_at(id) -> i64 = { cpus[id].timer_at };
        holder(id) -> i32 = { cpus[id].hold.holder };
        cap_reached() -> i64 = { cap_reached };
        job(slot) -> Job = { jobs[slot] };
        job_state(slot) -> u8 = { jobs[slot].state };
        job_tid(slot) -> i32 = { jobs[slot].tid };
        counts(id) -> Counts = { domains[id].counts };
        seats(id) -> u32 = { domains[id].nr_seats };
        real_time_seats(id) -> u64 = { domains[id].real_time };
        usable_seats(id) -> u64 = { domains[id].usable };
        idle_seats(id) -> u64 = { domains[id].idle };
        quiet_seats(id) -> u64 = { domains[id].quiet_cores };
        linked_to(id, seat) -> u32 = { domains[id].linked[seat] };
        cpu_in(id, seat) -> u16 = { domains[id].cpu[seat] };
        cpu(id) -> Cpu = { cpus[id] };
        running_on(id) -> u32 = { cpus[id].running };
        runs_job(id) -> u32 = { cpus[id].runs_job };
        withhold_at(id) -> i64 = { cpus[id].withhold_at };
        nr_tags() -> u32 = { nr_tags };
        dropped_events() -> u32 = { dropped_events };
        dropped_nudges() -> u32 = { dropped_nudges };
        dropped_notices() -> u32 = { dropped_notices };
    }

    /// Lets BPF wake the agent again when the ring of events is filling.
    pub fn events_collected(&self) {
        // SAFETY: the word is aligned, lives as long as `self`, and BPF changes it atomically.
        let called = unsafe { AtomicU32::from_ptr(&raw mut (*self.0.as_ptr()).agent_called) };
        called.store(0, Ordering::Relaxed);
    }
}

impl Drop for Tables {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `take` made, and no reference into it was handed out.
        let _ = unsafe { munmap(self.0.cast(), Self::SIZE.get()) };
    }
}

// SAFETY: the struct is made of integers.
unsafe impl plain::Plain for intf::event {}
// SAFETY: as above.
unsafe impl plain::Plain for intf::alert {}

/// A syscall program.
#[derive(Debug)]
pub(crate) struct Program<F = OwnedFd>(pub F);

impl Program {
    /// Unlike the skeleton's own handle, any thread may hold this one.
    pub fn of(program: &impl AsFd) -> io::Result<Self> {
        program.as_fd().try_clone_to_owned().map(Self)
    }
}

impl<F: AsFd> Program<F> {
    /// Runs a program that returns 0 or an errno.
    pub fn call<T: Copy>(&self, argument: T) -> io::Result<()> {
        match self.ask(argument)? {
            0 => Ok(()),
            errno => Err(io::Error::from_raw_os_error(errno.cast_signed())),
        }
    }

    /// Runs the program, and gives what it returns. `argument` must be the struct that it expects.
    pub fn ask<T: Copy>(&self, mut argument: T) -> io::Result<u32> {
        let mut options = bpf_test_run_opts {
            sz: size_of::<bpf_test_run_opts>() as _,
            ctx_in: (&raw mut argument).cast(),
            ctx_size_in: size_of::<T>() as _,
            ..Default::default()
        };
        // SAFETY: the kernel reads and writes `argument` within the size given, and the programs
        // leave it as it is.
        let status = unsafe { bpf_prog_test_run_opts(self.0.as_fd().as_raw_fd(), &mut options) };
        if status < 0 { Err(io::Error::from_raw_os_error(-status)) } else { Ok(options.retval) }
    }
}

/// A descriptor that can be read when a ring buffer has data.
pub(crate) fn ring_fd<'ring>(ring: &'ring libbpf_rs::RingBuffer) -> BorrowedFd<'ring> {
    // SAFETY: the ring owns the descriptor, and keeps it open for as long as it lives.
    unsafe { BorrowedFd::borrow_raw(ring.epoll_fd()) }
}

/// Makes room for the kernel's dump after an ejection.
#[allow(clippy::unwrap_used)]
pub(crate) fn size_exit_dump(open: &mut skel::OpenBpfSkel) {
    scx_utils::uei_set_size!(open, llzl, uei);
}

/// Why the kernel unloaded the scheduler, if it has.
#[allow(clippy::unwrap_used, clippy::undocumented_unsafe_blocks)]
pub(crate) fn exit_info(skel: &skel::BpfSkel) -> Option<scx_utils::UserExitInfo> {
    scx_utils::uei_exited!(skel, uei).then(|| scx_utils::uei_read!(skel, uei))
}
