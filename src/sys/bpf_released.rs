//! Types that the released bindings had, and that the BPF half no longer has in this form. No
//! message or table ever held one.

#![allow(non_camel_case_types)]

use super::bpf::skel::types::{decision, ticket};

#[derive(Debug, Default, Copy, Clone)]
#[repr(C)]
pub struct change {
    pub ticket: ticket,
    pub kind: u32,
    pub enqueuing: u32,
    pub value: i64,
}

#[derive(Debug, Default, Copy, Clone)]
#[repr(C)]
pub struct survey {
    pub decision: decision,
    pub change: change,
    pub idle: u64,
    pub crowded: u64,
}
