//! The seccomp filter: which system calls go to the supervisor.

use std::fs::File;
use std::io::{Read, Seek};
use std::os::fd::OwnedFd;

use anyhow::{Result, anyhow};
use libseccomp::{ScmpAction, ScmpArch, ScmpFilterContext, ScmpNotifData, ScmpSyscall};
use nix::errno::Errno;
use nix::sys::memfd::{MFdFlags, memfd_create};
use strum::{Display, EnumIter, IntoEnumIterator};

use crate::sys::sched_attr;
use crate::sys::seccomp::{self, SUPERVISED_CALLS};
use crate::tag::Tid;

/// No thread has a negative id, so only a supervisor can answer a question about this one.
pub const PROBE: Tid = -0x6c6c_7a6c;

/// In the order of [`SUPERVISED_CALLS`]. `sched_getparam` is not among them: it gives priority 0 for a
/// tagged thread, as it should.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Display, EnumIter)]
#[strum(prefix = "sched_", serialize_all = "lowercase")]
pub enum Call {
    SetAttr,
    GetAttr,
    SetScheduler,
    GetScheduler,
    SetParam,
}

impl Call {
    pub fn of(data: &ScmpNotifData) -> Option<Self> {
        if data.arch == ScmpArch::native() {
            let number = libc::c_long::from(i32::from(data.syscall));
            return Self::iter().nth(SUPERVISED_CALLS.iter().position(|&known| known == number)?);
        }
        let name = data.syscall.get_name_by_arch(data.arch).ok()?;
        Self::iter().find(|call| call.to_string() == name)
    }
}

pub fn compile() -> Result<Vec<u64>> {
    let mut context = ScmpFilterContext::new(ScmpAction::Allow)?;
    context.set_act_badarch(ScmpAction::Allow)?;
    // 32-bit programs number their calls differently, but lay out the arguments alike.
    match ScmpArch::native() {
        ScmpArch::X8664 => context.add_arch(ScmpArch::X86)?,
        ScmpArch::Aarch64 => context.add_arch(ScmpArch::Arm)?,
        _ => &mut context,
    };
    for call in Call::iter() {
        context.add_rule(ScmpAction::Notify, ScmpSyscall::from_name(&call.to_string())?)?;
    }
    let mut file = File::from(memfd_create(c"filter", MFdFlags::MFD_CLOEXEC)?);
    context.export_bpf(&file)?;
    let mut bytes = Vec::new();
    file.rewind()?;
    file.read_to_end(&mut bytes)?;
    Ok(bytes.as_chunks().0.iter().copied().map(u64::from_ne_bytes).collect())
}

/// Filters this process for good, and gives the descriptor on which its calls arrive.
pub fn load(instructions: &[u64]) -> Result<OwnedFd> {
    let loaded = match seccomp::load(instructions) {
        // Without CAP_SYS_ADMIN the kernel demands this. It disarms setuid, so root is spared it.
        Err(Errno::EACCES) => {
            nix::sys::prctl::set_no_new_privs().and_then(|()| seccomp::load(instructions))
        }
        loaded => loaded,
    };
    loaded.map_err(|errno| {
        let cause = match errno {
            Errno::EBUSY => "another program, such as a container runtime, already does",
            Errno::EINVAL | Errno::ENOSYS => "this kernel lacks CONFIG_SECCOMP_FILTER",
            other => other.desc(),
        };
        anyhow!(
            "cannot catch the command's system calls: {cause}; tag its threads with `scx_llzl tag` or --config instead"
        )
    })
}

/// Whether this process already runs under `exec`.
pub fn is_loaded() -> bool {
    sched_attr::policy_of(PROBE).is_ok()
}
