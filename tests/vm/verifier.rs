//! The BPF half keeps within a budget on every kernel, so that the next change still loads, and quickly.

use std::collections::BTreeMap;

use clap::Parser;
use libbpf_rs::libbpf_sys::{
    BPF_ATOMIC, BPF_CALL, BPF_FETCH, BPF_JMP, BPF_PSEUDO_CALL, BPF_PSEUDO_FUNC, BPF_STX, bpf_insn,
};
use libbpf_rs::query::ProgInfoIter;
use libbpf_rs::skel::Skel;
use scx_llzl::runtime::Settings;
use scx_llzl::runtime::bpf::Bpf;
use scx_llzl::runtime::domains::Layout;

use crate::harness::{Lab, Test};
use crate::test;

pub fn tests() -> Vec<Test> {
    vec![test!(the_programs_keep_their_budgets).all_kernels().and_long().everywhere()]
}

/// Instructions that the verifier may walk, for one program and for all. It allows a million for one.
const EACH: u32 = 100_000;
const ALL: u32 = 500_000;
/// The kernel allows eight.
const FRAMES: usize = 7;

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    settings: Settings,
}

fn the_programs_keep_their_budgets(lab: &Lab) {
    // Tracing only adds to the programs.
    let Flags { settings } = Flags::parse_from(["", "--probes", "--engine", lab.engine.name()]);
    let before = ProgInfoIter::default().map(|info| info.id).max();
    let layout = Layout::detect(&settings.domains, None).unwrap();
    let bpf = Bpf::load(&settings, layout, true).unwrap();
    let ours = ProgInfoIter::default().filter(|info| Some(info.id) > before);
    let walked = BTreeMap::from_iter(ours.map(|info| (info.name, info.verified_insns)));
    let all: u32 = walked.values().sum();
    println!("{all} in all: {walked:?}");
    assert!(walked.len() >= 10 && walked.values().all(|&count| count <= EACH) && all <= ALL);

    let mut deepest = 0;
    for program in bpf.skel.object().progs().filter(|program| program.autoload()) {
        let (name, code) = (program.name(), program.insns());
        let depth = frames(code, 0);
        assert!(depth <= FRAMES, "{name:?} has {depth} frames");
        assert!(!code.iter().any(orders_nothing), "{name:?} has an atomic that is not ordered()");
        deepest = deepest.max(depth);
    }
    assert!(deepest >= 4, "the calls were not followed");
}

/// An atomic operation with no result is no barrier on arm64.
fn orders_nothing(insn: &bpf_insn) -> bool {
    u32::from(insn.code) & 0xe7 == BPF_STX | BPF_ATOMIC && insn.imm.cast_unsigned() & BPF_FETCH == 0
}

/// Where the instruction at `index` leads, if it calls a function or takes one's address.
fn callee(code: &[bpf_insn], index: usize) -> Option<usize> {
    const LOAD_IMMEDIATE: u32 = 0x18;
    let insn = &code[index];
    let kind = (u32::from(insn.code), u32::from(insn.src_reg()));
    let calls = [(BPF_JMP | BPF_CALL, BPF_PSEUDO_CALL), (LOAD_IMMEDIATE, BPF_PSEUDO_FUNC)];
    calls.contains(&kind).then(|| index.wrapping_add_signed(insn.imm as isize + 1))
}

/// The longest chain of calls from the function that begins at `start`, itself included.
fn frames(code: &[bpf_insn], start: usize) -> usize {
    let starts = (0..code.len()).filter_map(|index| callee(code, index));
    let end = starts.filter(|&other| other > start).min().unwrap_or(code.len());
    let mut callees = Vec::from_iter((start..end).filter_map(|index| callee(code, index)));
    callees.sort_unstable();
    callees.dedup();
    1 + callees.into_iter().map(|callee| frames(code, callee)).max().unwrap_or(0)
}
