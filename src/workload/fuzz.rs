//! Seeded fuzzing of the readers: valid files, damaged at random.
//!
//! `SCX_LLZL_FUZZ_CASES` sets a longer run.

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::decode::decode;
use super::{Workload, parse, write_table};
use crate::time::Span;

const SAMPLES: [&str; 8] = [
    include_str!("../../examples/separating.csv"),
    include_str!("../../examples/dhall.json"),
    include_str!("../../tests/fixtures/rt-app/every-event.json"),
    include_str!("../../tests/fixtures/tables/simso.xml"),
    "# in ms\nTaskID  Arrival max  C (us)  Deadline  x\n\"a b\"  1  2.500  10 ms  3 # c\n",
    "Title;;\nName;WCET (ms);Deadline;period_s;cpus;actual\n\"a;b\";1,5;20.000;1;\"0,2-3\";3 000\n",
    "name\twcet\tdeadline\trelease\n'=x\t1.5e3\t2,000,000 µs\t0.001\n# end\n",
    "name,wcet,deadline,jitter,bcet,wait,waits,follows,lock,hold,guarantee\n\
     a,2ms,9ms,1ms,1ms,1ms,2,,m,5us,yes\nb,1ms,,,,,,a,m,,\n",
];

/// Pieces that mean something to one reader or the other, with spaces between them.
const PIECES: &str = "{ } [ ] , ; : \" ' \\ \\u \\ud83d /* */ // # \n \r \t . - 0 -1 e9 µ é \u{feff} \
                      2147483647 2592000000000 9223372036854775807 1e999 nan null ms h \
                      \"loop\":2147483647, \"instance\":3, \"phases\":{}, \"run9\":2592000000000,";

fn damage(bytes: &mut Vec<u8>, pieces: &[&str], rng: &mut ChaCha8Rng) {
    let start = rng.random_range(0..=bytes.len());
    let end = (start + rng.random_range(0..12)).min(bytes.len());
    let piece = pieces.choose(rng).unwrap().bytes().collect();
    let (gone, put): (_, Vec<u8>) = match rng.random_range(0..8) {
        0 => (start..end, vec![]),
        1 => (start..start, bytes[start..end].into()),
        2 => (start..end.min(start + 1), vec![rng.random()]),
        3 => (start..end, piece),
        _ => (start..start, piece),
    };
    bytes.splice(gone, put);
}

fn check(workload: &Workload, text: &str) {
    for task in &workload.tasks {
        let times = [Some(task.wcet), Some(task.deadline), task.period, task.actual];
        assert!(times.into_iter().flatten().all(|time| time > Span::ZERO), "{text}");
    }
    if workload.rt_app.is_none() {
        let mut table = Vec::new();
        write_table(&workload.tasks, &mut table).unwrap();
        let again = parse(&decode(&table).unwrap().content);
        assert_eq!(again.map(|again| again.tasks).as_ref(), Ok(&workload.tasks), "{text}");
    }
}

#[test]
fn a_damaged_file_loads_soundly_or_is_refused_with_a_line() {
    let cases = std::env::var("SCX_LLZL_FUZZ_CASES").map_or(5_000, |cases| cases.parse().unwrap());
    let pieces: Vec<&str> = PIECES.split(' ').collect();
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut loaded = 0;
    for _ in 0..cases {
        let mut bytes = SAMPLES.choose(&mut rng).unwrap().as_bytes().to_vec();
        for _ in 0..rng.random_range(1..4) {
            damage(&mut bytes, &pieces, &mut rng);
        }
        let Ok(text) = decode(&bytes) else { continue };
        match parse(&text.content) {
            Ok(workload) => {
                check(&workload, &text.content);
                loaded += 1;
            }
            Err(error) => assert!(error.0.starts_with("line "), "{error}"),
        }
    }
    assert!((cases / 10..cases * 9 / 10).contains(&loaded), "{loaded} of {cases} loaded");
}
