//! The latest part of a trace, kept in bounded memory.
//!
//! It is kept in two reels, each of which begins with the [`Scene`] at its start. When the newer has
//! run for long enough, the older is reused, so nothing is ever decoded or moved.

use std::io::{self, Cursor, Read};

use super::codec::put_record;
use super::scene::Scene;
use super::writer::opening;
use super::{END, Header, Record};
use crate::cpus::CpuSet;
use crate::time::{Instant, Span};

const REEL_BYTES: usize = 8 << 20;
/// No record of a kernel's is longer, so a reel never has to grow.
const LONGEST_RECORD: usize = 4096;

pub struct Flight {
    header: Header,
    window: Span,
    scene: Scene,
    older: Option<Reel>,
    newer: Reel,
    last: Instant,
}

#[derive(Default)]
struct Reel {
    /// What goes before `records` if this is the file's first reel.
    scene: Vec<u8>,
    records: Vec<u8>,
    began: Option<Instant>,
}

impl Flight {
    /// Keeps from one to two times `window`, or else as much as fits.
    pub fn new(header: Header, window: Span) -> Self {
        let newer = Reel { records: Vec::with_capacity(REEL_BYTES), ..Reel::default() };
        Self { header, window, scene: Scene::default(), older: None, newer, last: Instant::ZERO }
    }

    /// With `hold`, nothing is forgotten merely for its age.
    pub fn push(&mut self, record: &Record, hold: bool) {
        let time = record.time;
        let is_old = !hold && self.newer.began.is_some_and(|began| time - began >= self.window);
        if is_old || self.newer.records.len() + LONGEST_RECORD > REEL_BYTES {
            let spare = self.older.take().unwrap_or_default();
            self.older = Some(self.change_reel(spare));
        }
        self.newer.began.get_or_insert(time);
        put_record(record, &mut self.last, &mut self.newer.records);
        self.scene.apply(record);
    }

    /// Gives the reel that was in use.
    fn change_reel(&mut self, mut reel: Reel) -> Reel {
        reel.scene.clear();
        reel.records.clear();
        reel.records.reserve_exact(REEL_BYTES);
        reel.began = None;
        let cpus = self.header.domains.iter().fold(CpuSet::EMPTY, |all, &domain| all | domain);
        let (time, mut last) = (self.last, Instant::ZERO);
        let write = |event| put_record(&Record { time, event }, &mut last, &mut reel.scene);
        self.scene.tell(time, cpus, write);
        std::mem::replace(&mut self.newer, reel)
    }

    /// Hands over all that is kept, as the bytes of a whole trace, and goes on from here.
    pub fn take(&mut self) -> io::Result<impl Read + use<>> {
        let opening = opening(&self.header)?;
        let newer = self.change_reel(Reel::default());
        let (first, rest) = match self.older.take() {
            Some(older) => (older, newer.records),
            None => (newer, Vec::new()),
        };
        let [opening, scene, first, rest] =
            [opening, first.scene, first.records, rest].map(Cursor::new);
        Ok(opening.chain(scene).chain(first).chain(rest).chain(Cursor::new([END])))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Policy;
    use crate::report::script::Script;
    use crate::report::{Miss, Options, Report};
    use crate::sim::Settings;
    use crate::trace::{Event, Reader, Source};
    use crate::workload::parse;

    fn header(policy: Policy) -> Header {
        let domains = vec![CpuSet::first(2)];
        Header { source: Source::Simulator, policy, margin: Span::ZERO, domains }
    }

    fn open(flight: &mut Flight) -> Reader {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        io::copy(&mut flight.take().unwrap(), &mut file).unwrap();
        Reader::open(file.path()).unwrap()
    }

    /// One job outlasts every window, and others are waiting or blocked wherever a reel begins.
    #[test]
    fn wherever_it_begins_each_miss_is_explained_as_in_the_whole_trace() {
        let table = "name,wcet,deadline,period,wait,cpus
            long,900ms,9s,,,0\na,3ms,6ms,7ms,2ms,\nb,5ms,6ms,11ms,,\nc,4ms,5ms,13ms,,1";
        let workload = parse(table).unwrap();
        let settings = Settings { duration: Some(Span::millis(380)), ..Settings::new(2) };
        for policy in [Policy::Llzl, Policy::LlzlPlus] {
            let mut script = Script::simulated(&workload.tasks, policy, &settings);
            script.records.retain(|record| record.time < Instant::ZERO + Span::millis(380));
            let whole = script.report();
            let mut compared = 0;
            for window in (40..70).map(Span::millis) {
                let mut flight = Flight::new(header(policy), window);
                script.records.iter().for_each(|record| flight.push(record, false));
                let part = Report::read(&mut open(&mut flight), &Options::default()).unwrap();
                let end = part.start_ns + part.duration_ns;
                assert_eq!(end, whole.start_ns + whole.duration_ns);
                assert!((window..window * 2 + Span::millis(10)).contains(&part.duration_ns));
                assert_eq!(
                    (part.cut_short, part.dropped_events, &*part.violations),
                    (false, 0, &[][..])
                );
                let tags = |report: &Report| {
                    Vec::from_iter(report.tasks.iter().map(|task| (task.name.clone(), task.tag)))
                };
                assert_eq!(tags(&part), tags(&whole));
                // Who held up the job before is unknown if that was released before the part began.
                let knowable = |miss: &Miss| {
                    let last = whole
                        .misses
                        .iter()
                        .rfind(|it| it.tid == miss.tid && it.release_ns < miss.release_ns);
                    let is_hidden = last.is_some_and(|it| it.release_ns <= Some(part.start_ns));
                    let end = miss.explanation.find(", made late by").filter(|_| is_hidden);
                    miss.explanation[..end.unwrap_or(miss.explanation.len())].to_owned()
                };
                let stories = |report: &Report| {
                    let seen =
                        report.misses.iter().filter(|it| it.release_ns > Some(part.start_ns));
                    Vec::from_iter(seen.map(|miss| (miss.deadline_ns, knowable(miss))))
                };
                assert_eq!(stories(&part), stories(&whole), "{policy} {window}");
                compared += stories(&part).len();
            }
            assert!(compared > 30, "{policy}: {compared}");
        }
    }

    #[test]
    fn memory_is_bounded_by_bytes_and_by_the_threads_that_live() {
        let mut flight = Flight::new(header(Policy::Llzl), Span::secs(60));
        let tag = crate::tag::Tag { wcet: Span(1), deadline: Span(1), period: Span(1) };
        for tid in 0..20_000 {
            for event in [Event::Tag { tid, name: "n".repeat(2000), tag }, Event::Untag { tid }] {
                flight.push(&Record { time: Instant(tid.into()), event }, true);
            }
        }
        let reels = [flight.older.as_ref().unwrap(), &flight.newer];
        assert!(
            reels.iter().all(|it| it.records.capacity() == REEL_BYTES && it.scene.len() < 3000)
        );
        let records = Vec::from_iter(open(&mut flight).map(Result::unwrap));
        assert!((8_000..17_000).contains(&records.len()), "{}", records.len());
        assert_eq!(records.last().unwrap().event, Event::Untag { tid: 19_999 });
    }
}
