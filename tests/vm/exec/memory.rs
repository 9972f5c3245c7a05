//! The supervisor writes only where its caller could have.
#![allow(unsafe_code)]

use std::io::{self, Write};
use std::num::NonZero;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::{fs, ptr, slice};

use nix::errno::Errno;
use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;
use scx_llzl::runtime::thread;
use scx_llzl::sys::sched_attr::SchedAttr;
use scx_llzl::tag::Tid;

use crate::harness::{Lab, Test};
use crate::support::{DEFAULTS, Process, Ran, ms, sleep, within};
use crate::test;

/// Free in any process.
const ADDRESS: usize = 0x2000_0000;

pub fn tests() -> Vec<Test> {
    vec![
        test!(no_answer_reaches_the_heir_to_a_caller_s_id).shared(DEFAULTS),
        test!(no_answer_is_written_to_read_only_memory).shared(DEFAULTS),
    ]
}

/// This test in the role "caller", with a tag.
fn caller(lab: &Lab) -> Command {
    let (role, mut command) = (lab.in_role("caller"), Command::new("scx_llzl"));
    command.args(["exec", "--wcet", "90ms", "--deadline", "100ms", "--"]);
    command.arg(role.get_program()).args(role.get_args());
    command
}

fn map_page(protection: ProtFlags) {
    let flags = MapFlags::MAP_PRIVATE | MapFlags::MAP_FIXED_NOREPLACE;
    // SAFETY: it replaces nothing.
    unsafe { mmap_anonymous(NonZero::new(ADDRESS), NonZero::<usize>::MIN, protection, flags) }
        .unwrap();
}

fn get_attr_into_page() -> nix::Result<libc::c_long> {
    // SAFETY: the call writes only to the page, to which there is no reference.
    Errno::result(unsafe { libc::syscall(libc::SYS_sched_getattr, 0, ADDRESS, SchedAttr::SIZE, 0) })
}

fn assert_page_is_blank() {
    // SAFETY: the page is mapped for good, and no call is being answered.
    let start = unsafe { slice::from_raw_parts(ADDRESS as *const u8, SchedAttr::SIZE) };
    assert_eq!(start, [0; SchedAttr::SIZE]);
}

fn no_answer_is_written_to_read_only_memory(lab: &Lab) {
    if lab.role.is_none() {
        return drop(Ran::of(&mut caller(lab)).success());
    }
    map_page(ProtFlags::PROT_READ);
    assert_eq!(get_attr_into_page(), Err(Errno::EFAULT));
    assert_page_is_blank();
}

/// A thread that executes a program kills the main thread, and takes its id.
fn no_answer_reaches_the_heir_to_a_caller_s_id(lab: &Lab) {
    let await_file = |name| assert!(within(ms(5000), || fs::exists(name).unwrap()), "{name}");
    if let Some(role) = &lab.role {
        map_page(ProtFlags::PROT_READ | ProtFlags::PROT_WRITE);
        fs::write(role, "").unwrap();
        io::stdin().read_line(&mut String::new()).unwrap();
        if role == "heir" {
            // This is answered only after the caller's call.
            SchedAttr::of(0).unwrap();
            return assert_page_is_blank();
        }
        let mut heir = lab.in_role("heir");
        std::thread::spawn(move || {
            await_file("checked");
            panic!("{}", heir.exec());
        });
        panic!("the call ended: {:?}", get_attr_into_page());
    }
    let mut program = Process::spawn(caller(lab).stdin(Stdio::piped()));
    let mut input = program.0.stdin.take().unwrap();
    await_file("caller");
    sleep(ms(10));
    let supervisor = thread::all().find(|it| it.name == "llzl-supervisor" && !it.is_exiting());
    let supervisor = supervisor.unwrap().tid;
    trace(libc::PTRACE_ATTACH, supervisor);
    writeln!(input).unwrap();
    while !is_checking_its_caller(supervisor) {
        trace(libc::PTRACE_SYSCALL, supervisor);
    }
    // From the entry of that call to its exit.
    trace(libc::PTRACE_SYSCALL, supervisor);
    fs::write("checked", "").unwrap();
    await_file("heir");
    trace(libc::PTRACE_DETACH, supervisor);
    writeln!(input).unwrap();
    assert!(program.0.wait().unwrap().success());
}

/// Returns once the thread has stopped again, unless it was let go.
fn trace(request: libc::c_uint, tid: Tid) {
    let nothing = ptr::null_mut::<libc::c_void>();
    // SAFETY: these requests take no pointer.
    Errno::result(unsafe { libc::ptrace(request, tid, nothing, nothing) }).unwrap();
    if request != libc::PTRACE_DETACH {
        waitpid(Pid::from_raw(tid), Some(WaitPidFlag::__WALL)).unwrap();
    }
}

/// Whether it has stopped in SECCOMP_IOCTL_NOTIF_ID_VALID.
fn is_checking_its_caller(tid: Tid) -> bool {
    let call = fs::read_to_string(format!("/proc/{tid}/syscall")).unwrap();
    let request = format!("{:#x}", nix::request_code_write!(b'!', 2, size_of::<u64>()));
    call.starts_with(&format!("{} ", libc::SYS_ioctl)) && call.split(' ').nth(2) == Some(&request)
}
