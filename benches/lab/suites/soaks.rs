//! The soaks, at length.

use anyhow::{Result, ensure};
use scx_llzl::clock::now;
use scx_llzl::time::Span;

use crate::bench::{Bench, micros};
use crate::contender::{Contender, OURS, USER};
use crate::kernel_log::KernelLog;
use crate::soak::health::Health;
use crate::soak::{churn, stress};

type Values = Vec<(&'static str, f64)>;

pub fn stress(bench: &Bench) {
    soak(bench, &[OURS], |length, seed| {
        let (stress::Counts { tags, jobs, missed }, health) = stress::run(length, seed)?;
        Ok((vec![("tags", tags as f64), ("jobs", jobs as f64), ("missed", missed as f64)], health))
    });
}

pub fn races(bench: &Bench) {
    soak(bench, &[OURS, USER], |length, seed| {
        let end = now() + length;
        let churn::Findings { changes, longest_wait, health } = churn::run(seed, |_| now() > end)?;
        Ok((vec![("changes", changes as f64), ("longest_wait", micros(longest_wait))], health))
    });
}

fn soak(bench: &Bench, own: &[Contender], run: impl Fn(Span, u64) -> Result<(Values, Health)>) {
    bench.each_loaded(own, |contender| {
        let length = bench.size(bench.settings.soak, Span::secs(3));
        let mut log = KernelLog::from_now();
        let (mut values, health) = run(length, bench.settings.seed)?;
        let faults = log.faults(&[]);
        values.extend([
            ("seconds", length.ratio(Span::secs(1))),
            ("agent_growth_kb", health.growth.agent_kb as f64),
            ("kernel_growth_kb", health.growth.kernel_kb as f64),
            ("warnings", faults.len() as f64),
        ]);
        bench.record(contender, "", 0.0, &values);
        ensure!(faults.is_empty(), "{}", faults.join("\n"));
        health.check()
    });
}
