//! The BPF half keeps within a budget on every kernel, so that the next change still loads, and quickly.

use std::collections::{BTreeMap, BTreeSet};

use libbpf_rs::query::{ProgInfoIter, ProgInfoQueryOptions};

use crate::harness::{Lab, Test};
use crate::support::Scheduler;
use crate::test;

pub fn tests() -> Vec<Test> {
    vec![test!(the_programs_keep_their_budgets).all_kernels().and_long().everywhere()]
}

/// Instructions that the verifier may walk, for one program and for all. It allows a million for one.
const EACH: u32 = 100_000;
const ALL: u32 = 500_000;
/// The kernel allows eight.
const FRAMES: usize = 7;

const ATOMIC_STORE: u8 = 0xc3;
const FETCH: i32 = 1;
const CALL: u8 = 0x85;
/// The source register of a call to a function of the same program.
const OWN_FUNCTION: u8 = 1;

#[derive(Clone, Copy)]
struct Instruction {
    code: u8,
    source: u8,
    immediate: i32,
}

fn the_programs_keep_their_budgets(lab: &Lab) {
    // Tracing only adds to the programs.
    let _scheduler = Scheduler::start(lab, &["--probes"]);
    let options =
        ProgInfoQueryOptions::default().include_xlated_prog_insns(true).include_func_info(true);
    let mut programs = Vec::from_iter(ProgInfoIter::with_query_opts(options));
    // scx_rustland_core's have types of their own.
    let types = programs.iter().rfind(|info| info.name == "tag_thread").unwrap().btf_id;
    programs.retain(|info| info.btf_id == types);
    let (mut walked, mut deepest) = (BTreeMap::new(), 0);
    for info in programs {
        let decode = |bytes: &[u8; 8]| Instruction {
            code: bytes[0],
            source: bytes[1] >> 4,
            immediate: i32::from_le_bytes([bytes[4], bytes[5], bytes[6], bytes[7]]),
        };
        let code = Vec::from_iter(info.xlated_prog_insns.as_chunks().0.iter().map(decode));
        let starts = Vec::from_iter(info.func_info.iter().map(|it| it.insn_off as usize));
        let functions = Vec::from_iter(
            starts
                .iter()
                .zip(starts.iter().skip(1).chain([&code.len()]))
                .map(|(&from, &to)| &code[from..to]),
        );
        let depth = (0..functions.len()).map(|index| frames(&functions, index)).max().unwrap_or(1);
        assert!(depth <= FRAMES, "{:?} has {depth} frames", info.name);
        assert!(
            !code.iter().any(orders_nothing),
            "{:?} has an atomic that is not ordered()",
            info.name
        );
        deepest = deepest.max(depth);
        walked.insert(info.name, info.verified_insns);
    }
    let all: u32 = walked.values().sum();
    println!("{deepest} frames, and {all} instructions in all: {walked:?}");
    assert!(walked.len() >= 10 && deepest >= 4, "the programs were not read");
    assert!(walked.values().all(|&count| count <= EACH) && all <= ALL);
}

/// An atomic operation with no result is no barrier on arm64.
fn orders_nothing(it: &Instruction) -> bool {
    it.code & 0xe7 == ATOMIC_STORE && it.immediate & FETCH == 0
}

/// The longest chain of calls from a function, itself included. The kernel shows a callee's number.
fn frames(functions: &[&[Instruction]], index: usize) -> usize {
    let calls = functions[index].iter().filter(|it| (it.code, it.source) == (CALL, OWN_FUNCTION));
    let callees = BTreeSet::from_iter(calls.map(|it| it.immediate as usize));
    1 + callees.into_iter().map(|callee| frames(functions, callee)).max().unwrap_or(0)
}
