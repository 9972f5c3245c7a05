//! PipeWire, JACK and rt-tests, as Debian ships them. Each is judged by its own count.

mod programs;

use std::fs;
use std::process::Command;

use scx_llzl::runtime::control;
use scx_llzl::runtime::thread::Thread;
use scx_llzl::sys::sched::{Class, set_class};
use scx_llzl::tag::{Tag, Tid};
use scx_llzl::time::Span;
use serde_json::Value;

use self::programs::{Audio, CYCLE, client, with_clients};
use crate::harness::{Lab, Test};
use crate::support::{
    Process, Rules, Stage, assert_no_miss, example, listed, llzl, ms, ruled, sh, shipped_rules,
    tag, within,
};
use crate::test;

const PAGE: &str = include_str!("../../../docs/audio.md");

pub fn tests() -> Vec<Test> {
    let tests = [
        test!(pipewire_has_no_xrun_with_the_rules_that_it_teaches).and_long().all_kernels(),
        test!(jack_has_no_xrun_with_the_rules_that_it_teaches).and_long().all_kernels(),
        test!(every_shipped_rule_tags_its_program).long(),
        test!(cyclictest_is_adopted_and_keeps_its_periods).and_long().all_kernels(),
        test!(cyclicdeadline_keeps_its_deadlines_under_exec)
            .may_log("Automounting of tracing to debugfs")
            .and_long()
            .all_kernels(),
    ];
    tests.map(|test| ruled(with_clients(test)).only_on_host()).into()
}

/// Jobs that take 170% of two CPUs. Some hold a CPU for two audio cycles, and some are due within one.
const HEAVY: &[Tag] = &[tag(12, 20, 20), tag(12, 20, 20), tag(1, 4, 4), tag(1, 4, 4)];
/// For beside programs that reserve up to 120%.
const LIGHT: &[Tag] = &[tag(12, 40, 40), tag(12, 40, 40)];

/// Runs two hogs and some jobs for `length`. Those jobs must keep their deadlines too.
fn load(tags: &[Tag], length: Span) {
    let stage = Stage::default();
    let _hogs = [stage.hog("hog"), stage.hog("hog")];
    let start = |&tag: &Tag| stage.periodic("job", tag, ms(0), length.0 / tag.period.0);
    let jobs = Vec::from_iter(tags.iter().map(start));
    stage.go();
    jobs.into_iter().for_each(|job| assert_no_miss(&job.join()));
}

/// Follows the manual, but watches for less time.
fn learn_and_run(audio: &Audio, server: &str) {
    let learn = example(PAGE, &format!("scx_llzl learn --pid $(pidof {server}"));
    // Work takes longer when every CPU is busy.
    let stage = Stage::default();
    let hogs = [stage.hog("hog"), stage.hog("hog")];
    stage.go();
    let lesson = sh(&format!("{learn} --duration 600ms --buffer 256")).success();
    drop(hogs);
    println!("{lesson}");
    assert!(lesson.contains("a timer"));
    let checked = sh(&example(PAGE, "scx_llzl check-config")).success();
    assert!(
        checked.contains("rules: 2, threads that match now: 2, would be refused: 0"),
        "{checked}"
    );
    let (threads, before) = (audio.threads(), audio.xruns());
    let policies = || Vec::from_iter(threads.iter().map(|&tid| Thread::open(tid).unwrap().policy));

    let rules = Rules::load(&fs::read_to_string("audio.toml").unwrap());
    for &tid in &threads {
        let details = control::get(tid).unwrap().unwrap();
        assert!(
            details.adopted_from.is_some() && details.allowance == Some(Span::ZERO),
            "{details:?}"
        );
        assert!((details.tag.period.ratio(CYCLE) - 1.0).abs() < 0.01, "{details:?}");
    }
    load(HEAVY, ms(1000));
    println!("{}", llzl(&["list"]).success());
    for thread in threads.iter().map(|&tid| listed(tid)) {
        assert!(
            CYCLE * thread.jobs as i64 >= ms(1000) && thread.missed.known() == Some(0),
            "{thread:?}"
        );
    }
    assert_eq!(audio.xruns(), before, "xruns");
    drop(rules);
    assert_eq!(policies(), [libc::SCHED_FIFO; 2]);

    // The load is enough to hurt, and the count would show it.
    threads.iter().for_each(|&tid| set_class(tid, Class::Ordinary).unwrap());
    load(HEAVY, ms(100));
    let xruns = audio.xruns() - before;
    println!("as ordinary threads: {xruns} xruns in 100 ms");
    assert!(xruns > 0);
}

fn pipewire_has_no_xrun_with_the_rules_that_it_teaches(_: &Lab) {
    learn_and_run(&Audio::pipewire(), "pipewire");
}

fn jack_has_no_xrun_with_the_rules_that_it_teaches(_: &Lab) {
    learn_and_run(&Audio::jack(), "jackd");
}

fn every_shipped_rule_tags_its_program(_: &Lab) {
    let (pipewire, jack, arm) = (Audio::pipewire(), Audio::jack(), Process::sleeper());
    let cgroup = "/sys/fs/cgroup/system.slice/robot-arm.service";
    sh(&format!("mkdir -p {cgroup} && echo {} >{cgroup}/cgroup.procs", arm.tid())).success();
    let _control_loop = Stage::default().thread("control-loop", |_| ());
    for text in shipped_rules() {
        let before = pipewire.xruns() + jack.xruns();
        let _rules = Rules::load(&text);
        let checked = llzl(&["check-config", Rules::FILE]).success();
        assert!(checked.contains("refused: 0") && !checked.contains("nothing"), "{checked}");
        let tagged = control::list().unwrap();
        assert_eq!(tagged.len(), text.matches("[[rule]]").count(), "{tagged:?}");
        // The examples are for the servers. The clients stay SCHED_FIFO.
        let adopted = tagged.iter().filter(|it| it.adopted_from.is_some()).map(|it| it.tid);
        assert_eq!(Vec::from_iter(adopted), [pipewire.threads()[1], jack.threads()[1]]);
        load(LIGHT, ms(400));
        assert_eq!(pipewire.xruns() + jack.xruns(), before, "xruns");
    }
}

/// Runs one of rt-tests beside a load. Returns the greatest latency of each of its two threads, which
/// must both have been tagged.
fn latencies(command: &mut Command, tags: &[Tag]) -> Vec<Span> {
    let results = std::path::absolute("results.json").unwrap();
    let mut program = Process::spawn(command.arg(format!("--json={}", results.display())));
    let measuring = || -> Vec<Tid> {
        let tagged = control::list().unwrap().into_iter().filter(|thread| thread.jobs > 3);
        tagged.map(|thread| thread.tid).collect()
    };
    assert!(within(ms(3000), || measuring().len() == 2), "{:?}", control::list());
    load(tags, ms(400));
    println!("{}", llzl(&["list"]).success());
    assert!(measuring().iter().all(|&tid| listed(tid).jobs > 60));
    assert!(program.0.wait().unwrap().success());
    let results: Value = serde_json::from_str(&fs::read_to_string(results).unwrap()).unwrap();
    let threads = results["thread"].as_object().unwrap().values();
    let worst = |thread: &Value| {
        assert!(thread["cycles"].as_u64().unwrap() >= 180, "{thread}");
        Span::micros(thread["max"].as_i64().unwrap())
    };
    threads.map(worst).collect()
}

fn cyclictest_is_adopted_and_keeps_its_periods(_: &Lab) {
    let line = example(PAGE, "cyclictest");
    let _rules = Rules::load(PAGE.split("```toml").nth(1).unwrap().split("```").next().unwrap());
    let worst = latencies(&mut client(&line), HEAVY);
    assert!(worst.len() == 2 && worst.iter().all(|&latency| latency < ms(2)), "{worst:?}");
}

fn cyclicdeadline_keeps_its_deadlines_under_exec(_: &Lab) {
    let line = example(PAGE, "scx_llzl exec").replace("-- ", "-- guest-client ");
    let words = Vec::from_iter(line.split(' '));
    let worst = latencies(Command::new(words[0]).args(&words[1..]), LIGHT);
    assert!(worst.len() == 2 && worst.iter().all(|&latency| latency < ms(5)), "{worst:?}");
}
