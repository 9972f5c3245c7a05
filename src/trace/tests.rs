use std::path::Path;

use rand::{RngExt, SeedableRng};

use super::*;
use crate::cpus::CpuSet;
use crate::error::BadInput;
use crate::policy::{Booking, Policy, Progress, Reason, Stage, Terms};
use crate::tag::Tag;
use crate::time::{Instant, Span};

/// [`first_kinds`], as version 1 wrote it. Every later version must still read it.
const FIRST: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/traces/version-1.trace");
/// [`second_kinds`], as version 2 wrote it.
const SECOND: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/traces/version-2.trace");
/// [`every_kind`], as version 3 writes it.
const KEPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/traces/version-3.trace");

fn header() -> Header {
    let domains = vec![CpuSet::first(2), "2,511".parse().unwrap()];
    Header { source: Source::KernelEngine, policy: Policy::Llzl, margin: Span(400_000), domains }
}

fn first_kinds() -> Vec<Record> {
    let (tid, cpu, laxity, remaining) = (4_194_303, 511, Span(-7), Span::millis(3));
    let tag = Tag { wcet: remaining, deadline: Span::millis(9), period: Span::secs(3600) };
    let reason = Reason::Overload;
    let events = [
        Event::Tag { tid, name: "é\n<b>".into(), tag },
        Event::Affinity { tid, cpus: "2,511".parse().unwrap() },
        Event::Release { tid, release: Instant(5), deadline: Instant(1 << 57), remaining },
        Event::Assign { tid, cpu, laxity },
        Event::Preempt { tid, cpu, laxity, victim: 8, victim_laxity: Span(9), reason },
        Event::Lost { tid, laxity },
        Event::ZeroLaxity { tid, laxity },
        Event::Start { tid, cpu, remaining },
        Event::Stop { tid, cpu, remaining },
        Event::Complete { tid, used: Span(1) },
        Event::Resume { tid, remaining },
        Event::Miss { tid, lateness: Span(2) },
        Event::Overrun { tid, used: Span(3) },
        Event::Timer { cpu, lateness: Span(4) },
        Event::Withhold { cpu, holder: Holder::UntaggedShare },
        Event::Restore { cpu },
        Event::Dropped { count: 1 << 40 },
        Event::Untag { tid },
    ];
    // Every third record steps back in time.
    let time = |index: i64| Instant(1_000_000_000_000 + index * 100 - index % 3 * 70);
    (0..).zip(events).map(|(index, event)| Record { time: time(index), event }).collect()
}

fn second_kinds() -> Vec<Record> {
    let (tid, records) = (4_194_303, first_kinds());
    let terms = Terms {
        reserve: Span(5),
        grace: Span(6),
        booking: Some(Booking { lane: 511, deadline: Instant(7), reserve: Span(-8) }),
    };
    let more = [
        (0, Event::Terms { tid, terms, progress: Progress { stage: Stage::Late, in_lane: true } }),
        (10, Event::Terms { tid, terms: Terms::default(), progress: Progress::default() }),
        (5, Event::Blocked { tid, holder: 8 }),
        (20, Event::Woken { tid }),
    ];
    let last = records.last().unwrap().time;
    let more = more.map(|(later, event)| Record { time: last + Span(later), event });
    records.into_iter().chain(more).collect()
}

fn every_kind() -> Vec<Record> {
    let (tid, records) = (4_194_303, second_kinds());
    let more = [
        Event::Replenish { tid, release: Instant(5), deadline: Instant(6), used: Span(7) },
        Event::Behind { tid, jobs: 9, missed: 8 },
        Event::Unclear { tid, holds: true },
        Event::Signalled { tid },
    ];
    let time = records.last().unwrap().time;
    records.into_iter().chain(more.map(|event| Record { time, event })).collect()
}

/// The records in `bytes`, and whether they were cut short.
fn read(bytes: &[u8]) -> anyhow::Result<(Vec<Record>, bool)> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, bytes)?;
    let mut reader = Reader::open(&file)?;
    let records = reader.by_ref().collect::<Result<_, _>>()?;
    Ok((records, reader.cut_short()))
}

fn refusal(bytes: &[u8]) -> String {
    read(bytes).unwrap_err().downcast::<BadInput>().unwrap().0
}

fn write(path: &Path) {
    let mut writer = Writer::create(path, &header()).unwrap();
    every_kind().iter().for_each(|record| writer.write(record).unwrap());
    writer.finish().unwrap();
}

#[test]
fn the_writer_and_the_reader_agree_with_the_kept_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    write(file.path());
    assert_eq!(std::fs::read(&file).unwrap(), std::fs::read(KEPT).unwrap());
    assert_eq!(read(&std::fs::read(KEPT).unwrap()).unwrap(), (every_kind(), false));
}

#[test]
fn every_version_gives_all_its_records() {
    for (path, records) in [(FIRST, first_kinds()), (SECOND, second_kinds()), (KEPT, every_kind())]
    {
        let mut reader = Reader::open(path).unwrap();
        assert_eq!(reader.header(), &header());
        for _pass in 0..2 {
            assert_eq!(reader.by_ref().map(Result::unwrap).collect::<Vec<_>>(), records);
            assert!(!reader.cut_short());
            reader.rewind().unwrap();
        }
    }
}

#[test]
fn a_file_cut_anywhere_after_its_header_gives_its_whole_records() {
    let whole = std::fs::read(KEPT).unwrap();
    let header_end = whole.iter().position(|&byte| byte == b'}').unwrap() + 1;
    let mut counts = Vec::new();
    for length in header_end..whole.len() {
        let (records, cut_short) = read(&whole[..length]).unwrap();
        assert!(cut_short && every_kind().starts_with(&records));
        counts.push(records.len());
    }
    counts.dedup();
    assert_eq!(counts, (0..=every_kind().len()).collect::<Vec<_>>());
    assert!(refusal(&whole[..header_end - 1]).contains("before its first event"));
    let zero_filled = [&whole[..whole.len() - 1], &[0; 4096]].concat();
    assert_eq!(read(&zero_filled).unwrap(), (every_kind(), true));
}

#[test]
fn other_files_newer_versions_and_damage_are_refused() {
    assert!(refusal(b"").contains("is not a trace"));
    assert!(refusal(b"name,wcet,deadline\n").contains("is not a trace"));
    let mut bytes = std::fs::read(KEPT).unwrap();
    let end = bytes.len() - 1;
    assert!(refusal(&bytes.repeat(2)).contains("more follows the closing mark"));
    bytes[end] = 99;
    assert!(refusal(&bytes).contains(&format!("damaged at byte {end}")));
    bytes[MAGIC.len()] = 4;
    assert!(refusal(&bytes).contains("version 4 trace, from a newer scx_llzl"));
}

#[test]
fn random_damage_is_read_or_refused_as_bad_input() {
    let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    for _ in 0..500 {
        let mut bytes = std::fs::read(KEPT).unwrap();
        let index = random.random_range(0..bytes.len());
        bytes[index] = random.random();
        assert!(read(&bytes).err().is_none_or(|error| error.is::<BadInput>()));
    }
}

#[test]
fn a_full_disk_is_reported_by_a_later_call() {
    let mut writer = Writer::create("/dev/full", &header()).unwrap();
    assert_eq!(writer.flush().unwrap_err().kind(), std::io::ErrorKind::StorageFull);
}

#[test]
fn a_trace_passes_through_a_pipe() {
    let directory = tempfile::tempdir().unwrap();
    let pipe = directory.path().join("pipe");
    nix::unistd::mkfifo(&pipe, nix::sys::stat::Mode::S_IRWXU).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| write(&pipe));
        let mut reader = Reader::open(&pipe).unwrap();
        assert_eq!(reader.by_ref().count(), every_kind().len());
        reader.rewind().unwrap();
        assert_eq!(reader.map(Result::unwrap).collect::<Vec<_>>(), every_kind());
    });
}
