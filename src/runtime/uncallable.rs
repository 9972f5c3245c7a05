//! sched_ext's functions that a fault of the kernel's build lets no program call.
//!
//! They take a last argument that the verifier supplies, and the build should describe each twice: with
//! it and without. Where it has made only the first, under the plain name, the verifier refuses every call.

use libbpf_rs::btf::types::{Func, FuncProto};
use libbpf_rs::btf::{Btf, ReferencesType};
use scx_utils::compat::malformed_scx_kfuncs;

/// scx_utils looks only at names that begin as the others do.
const ITERATOR: &str = "bpf_iter_scx_dsq_new";

pub fn uncallable_functions() -> Vec<String> {
    let shows_argument = |kernel: Btf| {
        let function = kernel.type_by_name::<Func>(ITERATOR)?;
        let proto = FuncProto::try_from(function.referenced_type()).ok()?;
        let last = proto.iter().last()?.name?;
        (last == "aux").then(|| ITERATOR.to_owned())
    };
    Btf::from_vmlinux()
        .ok()
        .and_then(shows_argument)
        .into_iter()
        .chain(malformed_scx_kfuncs())
        .collect()
}

pub fn kernel_can_kick() -> bool {
    !malformed_scx_kfuncs().iter().any(|name| name == "scx_bpf_kick_cpu")
}
