//! The tags, rules and tables that rhythms lead to. Times are in microseconds.

use std::io::Write;

use nix::unistd::gettid;

use super::script::{Script, lesson_of};
use crate::admission::Verdict;
use crate::learn::Lesson;
use crate::learn::facts::Facts;
use crate::learn::history::Cause;
use crate::learn::rules::Rule;
use crate::rules::Config;
use crate::runtime::thread::Thread;
use crate::tag::Tag;
use crate::time::Span;
use crate::workload::{Workload, parse};

fn tag(wcet: i64, deadline: i64, period: i64) -> Tag {
    let [wcet, deadline, period] = [wcet, deadline, period].map(Span::micros);
    Tag { wcet, deadline, period }
}

fn load(lesson: &Lesson) -> Config {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(lesson.rules_file().as_bytes()).unwrap();
    Config::load(file.path()).unwrap_or_else(|error| panic!("{error}\n{}", lesson.rules_file()))
}

fn table(lesson: &Lesson) -> Workload {
    let text = String::from_utf8(lesson.table_file().unwrap()).unwrap();
    parse(&text).unwrap_or_else(|error| panic!("{error}\n{text}"))
}

#[track_caller]
pub fn assert_warns(lesson: &Lesson, words: &str) {
    assert!(lesson.warnings.iter().any(|it| it.contains(words)), "{:#?}", lesson.warnings);
}

#[test]
fn any_name_is_matched_by_its_own_rule_and_stays_text() {
    let names: [&[u8]; 10] = [
        b"a*",
        b"ab",
        b"a?c",
        b"\"'\\\n#\x7f\x1b[2J",
        b"abcdefghijklm\xe2\x82",
        b"\xff\xff\xff\xff\xff\xff",
        b" =1+1,; ",
        b"#x",
        b"total",
        b"",
    ];
    let mut script = Script::new(0);
    for (index, name) in (1..).zip(names) {
        script.periodic(name, 10_000, 400 * index, 120);
    }
    let mut seen = script.seen();
    let facts = Facts::read(gettid().as_raw(), None).unwrap();
    seen.threads.iter_mut().for_each(|thread| thread.facts[0].1 = facts.clone());
    let lesson = lesson_of(&seen);
    let config = load(&lesson);
    for (index, name) in (1..).zip(names) {
        nix::sys::prctl::set_name(&std::ffi::CString::new(name).unwrap()).unwrap();
        let found = config.judge(&Thread::open(gettid().as_raw()).unwrap(), None).terms;
        assert_eq!(found.unwrap().0, tag(500 * index, 10_000, 10_000), "{}", lesson.rules_file());
    }
    assert_eq!(table(&lesson).tasks.len(), names.len());
    assert!(!(lesson.to_string() + &lesson.rules_file()).contains('\x1b'));
}

#[test]
fn an_id_in_a_name_becomes_a_wildcard() {
    let mut script = Script::new(0);
    script.periodic("worker-4711", 10_000, 400, 120);
    let mut seen = script.seen();
    seen.threads[0].facts[0].1.pid = 4711;
    assert_eq!(lesson_of(&seen).rules[0].name, "worker-*");
}

#[test]
fn threads_with_one_name_share_a_rule_that_covers_each() {
    let mut script = Script::new(0);
    script.periodic("pool", 10_000, 400, 240);
    script.periodic("pool", 20_000, 2_000, 120);
    script.thread("pool");
    script.periodic("pool", 10_000, 800, 240);
    let mut seen = script.seen();
    seen.threads[3].facts[0].1.executable = Some("/usr/bin/other".into());
    let lesson = lesson_of(&seen);
    let rules: Vec<_> = lesson.rules.iter().map(|rule| (&rule.tids[..], rule.tag)).collect();
    assert_eq!(
        rules,
        [(&[4][..], tag(1_000, 10_000, 10_000)), (&[1, 2, 3], tag(2_500, 10_000, 10_000))]
    );
    assert_warns(&lesson, "also matches 1 thread with no rhythm");
    assert_warns(&lesson, "different periods");
    let names: Vec<_> = table(&lesson).tasks.into_iter().map(|task| task.name).collect();
    assert_eq!(names, ["pool", "pool-2", "pool-3"]);
}

#[test]
fn real_time_threads_are_adopted_and_told_from_their_namesakes_by_priority() {
    let rules = |priorities: &[u32]| {
        let mut script = Script::new(0);
        script.thread("jackd");
        for _ in 1..priorities.len() {
            script.periodic("jackd", 10_000, 400, 120);
        }
        let mut seen = script.seen();
        for (thread, &priority) in seen.threads.iter_mut().zip(priorities) {
            thread.facts[0].1.priority = priority;
        }
        let lesson = lesson_of(&seen);
        assert_eq!(load(&lesson).count(), lesson.rules.len());
        let show = |rule: &Rule| format!("{:?} {:?} {}", rule.tids, rule.priority, rule.adopt);
        Vec::from_iter(lesson.rules.iter().map(show))
    };
    assert_eq!(rules(&[10, 10]), ["[1, 2] None true"]);
    assert_eq!(rules(&[0, 10]), [r#"[2] Some("1-99") true"#]);
    assert_eq!(rules(&[5, 10, 0]), [r#"[3] Some("0") false"#, r#"[2] Some("10") true"#]);
}

#[test]
fn a_slow_thread_s_long_job_is_spread_over_the_periods_of_its_namesake() {
    let mut script = Script::new(0);
    script.periodic("app", 1_000, 100, 2_400);
    script.periodic("app", 20_000, 4_000, 120);
    let lesson = script.lesson();
    assert_eq!(lesson.rules[0].tag, tag(250, 1_000, 1_000));
    assert_warns(&lesson, "as overruns");
}

#[test]
fn the_verdict_counts_every_thread_that_a_rule_would_tag() {
    let verdict = |idle: usize| {
        let mut script = Script::new(0);
        script.periodic("jackd", 10_000, 4_000, 120);
        for _ in 0..idle {
            script.thread("jackd");
        }
        script.lesson().admission.unwrap().verdict
    };
    assert_eq!([verdict(0), verdict(4)], [Verdict::Guaranteed, Verdict::Infeasible]);
}

#[test]
fn a_short_job_has_headroom_for_each_wake_up() {
    for (parts, wcet) in [(1, 250), (2, 300), (4, 400)] {
        let mut script = Script::new(0);
        let tid = script.thread("graph");
        for job in 1..=200 {
            let mut time = job * 10_000;
            for _ in 0..parts {
                time = script.burst(tid, Cause::Timer, time, 200 / parts) + 70;
            }
        }
        assert_eq!(script.lesson().rules[0].tag, tag(wcet, 10_000, 10_000));
    }
}

#[test]
fn a_wcet_never_passes_its_deadline_in_silence() {
    let with_worst = |worst| {
        let mut script = Script::new(0);
        let tid = script.thread("heavy");
        for job in 1..=200 {
            script.burst(tid, Cause::Timer, job * 10_000, if job == 90 { worst } else { 1_000 });
        }
        script.lesson()
    };
    let lesson = with_worst(9_000);
    assert_eq!((lesson.rules[0].tag, load(&lesson).count()), (tag(10_000, 10_000, 10_000), 1));
    assert_warns(&lesson, "cuts its headroom");

    let lesson = with_worst(12_000);
    assert_eq!((lesson.rules[0].tag, load(&lesson).count()), (tag(15_000, 10_000, 10_000), 0));
    assert_warns(&lesson, "its WCET is above its deadline");
    assert_warns(&lesson, "is commented out");
    assert_eq!(lesson.admission.unwrap().verdict, Verdict::Infeasible);
}

#[test]
fn the_table_has_each_thread_s_habits_and_what_it_declared() {
    let mut script = Script::new(0);
    let [second, first] = ["second", "first"].map(|name| script.thread(name));
    for job in 1..=120 {
        let end = script.burst(first, Cause::Timer, job * 10_000 + job % 7 / 6 * 100, 200);
        let end = script.burst(first, Cause::Timer, end + 999, 200 + job % 2 * 400);
        script.burst(second, Cause::Thread(first), end, 100);
    }
    let mut seen = script.seen();
    let facts = &mut seen.threads[1].facts[0].1;
    (facts.declared, facts.cpus) = (Some(tag(3_000, 4_000, 10_000)), "1".parse().unwrap());
    assert_eq!(
        String::from_utf8(lesson_of(&seen).table_file().unwrap()).unwrap(),
        "name,release,wcet,deadline,period,cpus,actual,jitter,bcet,wait,follows\n\
         second,0s,150us,9490us,9490us,,100us,,100us,,first\n\
         first,0s,1ms,4ms,9900us,[1],800us,101us,400us,1ms,\n"
    );
}
