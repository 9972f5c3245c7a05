//! Programs whose threads wait for devices and for each other, beside SCHED_DEADLINE.

use std::cell::RefCell;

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
    let peers_misses = RefCell::new(vec![f64::NAN; programs.len()]);
    bench.each_loaded(&[DEADLINE, OURS], |contender| {
        for (&(load, set), peers) in programs.iter().zip(&mut *peers_misses.borrow_mut()) {
            // One index would give programs of the same shape at every load.
            let index = set * 100 + (load * 100.0).round() as u64;
            let program = lifelike::generate(cpus, load, bench.settings.seed, index)?;
            let record = program.run(bench.exec(contender))?;
            let outcome = &record.outcome;
            let missed = outcome.missed.unwrap_or_default() as f64;
            let mut miscounted = lifelike::miscounted(&record) as f64;
            let mut unknown = lifelike::unknown(&record) as f64;
            if contender == DEADLINE {
                (*peers, miscounted, unknown) = (missed, f64::NAN, f64::NAN);
            }
            if contender != DEADLINE && (missed > 0.0 || miscounted > 0.0) {
                eprintln!("load {load}, set {set}:\n{}", lifelike::describe(&record)?);
            }
            let values = [
                ("set", set as f64),
                ("clean", f64::from(missed == 0.0)),
                ("beyond", (missed - *peers).clamp(0.0, f64::INFINITY)),
                ("jobs", outcome.jobs as f64),
                ("missed", missed),
                ("miscounted", miscounted),
                ("threads", record.threads.len() as f64),
                ("unknown", unknown),
                ("preemptions", outcome.preemptions as f64),
                ("max_lateness", micros(outcome.max_lateness_ns)),
                ("refused", record.refused as f64),
            ];
            bench.record(contender, &cpus.to_string(), load, &values);
        }
        Ok(())
    });
}
