//! Programs whose threads jitter, wait, share locks and feed each other, beside SCHED_DEADLINE.

use std::cell::RefCell;

use scx_llzl::experiment::generate::Lifelike;

use crate::bench::{Bench, micros};
use crate::contender::{DEADLINE, OURS};
use crate::lifelike::{self, LOADS};

const SETS: u64 = 9;

pub fn run(bench: &Bench) {
    let cpus = bench.cpus.len();
    let programs: Vec<(f64, u64)> = bench
        .levels(&LOADS)
        .into_iter()
        .flat_map(|load| bench.sets(SETS).map(move |set| (load, set)))
        .collect();
    let kept_by_peer = RefCell::new(Vec::new());
    bench.each_loaded(&[DEADLINE, OURS], |contender| {
        for &(load, set) in &programs {
            // One index would give programs of the same shape at every load.
            let index = set * 100 + (load * 100.0).round() as u64;
            let program = Lifelike::new(cpus, load).generate(bench.settings.seed, index)?;
            let record = lifelike::run(&program, contender.under())?;
            let outcome = &record.outcome;
            let clean = outcome.missed == Some(0);
            if contender == DEADLINE && clean {
                kept_by_peer.borrow_mut().push((load, set));
            }
            let lost = !clean && kept_by_peer.borrow().contains(&(load, set));
            let miscounted =
                if contender == DEADLINE { f64::NAN } else { lifelike::miscounted(&record) as f64 };
            if lost || miscounted * 50.0 > outcome.jobs as f64 {
                eprintln!("load {load}, set {set}:\n{}", lifelike::describe(&program, &record)?);
            }
            let values = [
                ("set", set as f64),
                ("clean", f64::from(clean)),
                ("lost", f64::from(lost)),
                ("jobs", outcome.jobs as f64),
                ("missed", outcome.missed.unwrap_or_default() as f64),
                ("miscounted", miscounted),
                ("preemptions", outcome.preemptions as f64),
                ("max_lateness", micros(outcome.max_lateness_ns)),
                ("refused", record.refused as f64),
            ];
            bench.record(contender, &cpus.to_string(), load, &values);
        }
        Ok(())
    });
}
