//! Rules that adopt, what `check-config` foretells of them, and who else may ask.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};

use nix::unistd::gettid;
use scx_llzl::clock::{burn, now, sleep_until};
use scx_llzl::runtime::control;
use scx_llzl::sys::sched::{Class, set_class};
use scx_llzl::time::Instant;

use super::*;
use crate::harness::{Lab, Test};
use crate::support::{
    Process, RULED_GROUP, Rules, Stage, is_tagged, listed, llzl, ruled, sleep, tolerance,
};
use crate::test;

pub fn tests() -> Vec<Test> {
    let tests = [
        test!(a_rule_adopts_before_and_after).and_long().everywhere(),
        test!(a_priority_picks_one_of_several_namesakes).and_long().everywhere(),
        test!(check_config_foretells_what_the_scheduler_does),
        test!(a_new_thread_inherits_the_class_that_is_owed).and_long().everywhere(),
        test!(a_helper_that_copies_the_priority_goes_before_other_work).and_long().all_kernels(),
        test!(a_yield_gives_way_and_ends_no_job).and_long().everywhere(),
        test!(a_member_gets_back_just_what_it_had),
    ];
    tests.map(ruled).into()
}

fn file(rules: &[&str]) -> String {
    let rules = rules.iter().map(|keys| format!("[[rule]]\n{}\n", keys.replace("; ", "\n")));
    format!("version = 1\n{}", String::from_iter(rules))
}

fn a_rule_adopts_before_and_after(_: &Lab) {
    const RULE: &str = "name = 'audio'; wcet = '1ms'; deadline = '100ms'";
    let stage = Stage::default();
    let start = || stage.thread("audio", |_| ());
    let early = start().in_class(Class::Fifo(88)).tid;
    let rules = Rules::load(&file(&[&format!("{RULE}; adopt = true")]));
    assert_eq!((policy_of(early), listed(early).tag), (ADOPTED, ANY));
    let [late, untagged] = [start().tid, start().in_class(Class::Fifo(5)).tid];
    assert!(within(ms(100), || is_tagged(late)));
    as_rtkit_does(late);
    assert_becomes(late, ADOPTED_FROM_RTKIT);
    assert_becomes(untagged, ADOPTED);

    control::untag(&[untagged]).unwrap();
    sleep(ms(20));
    assert_eq!((policy_of(untagged), is_tagged(untagged)), (fifo(5), false));
    rules.change(&file(&[RULE]));
    assert_eq!([early, late].map(policy_of), [fifo(88), FROM_RTKIT]);
    assert!(control::list().unwrap().is_empty());
}

const AUDIO: &str = "name = 'audio'; wcet = '4ms'; deadline = '20ms'; allowance = 0; adopt = true";

fn a_new_thread_inherits_the_class_that_is_owed(_: &Lab) {
    let (stage, _rules) = (Stage::default(), Rules::load(&file(&[AUDIO])));
    let child = |_| {
        let worker = std::thread::Builder::new().name("worker".into());
        worker.spawn(|| (sleep(ms(20)), policy_of(gettid().as_raw())).1).unwrap().join().unwrap()
    };
    let [plain, reset] = [(); 2].map(|()| stage.thread("audio", child).in_class(Class::Fifo(70)));
    as_rtkit_does(reset.tid);
    assert_becomes(plain.tid, ADOPTED);
    assert_becomes(reset.tid, ADOPTED_FROM_RTKIT);
    stage.go();
    assert_eq!(plain.join(), fifo(70));
    assert_eq!(reset.join().1, 0);
}

/// The helper is left ordinary, and needs twice its fair share. A tag that only wishes to adopt does
/// nothing for it, or any tag would buy its siblings the machine.
fn a_helper_that_copies_the_priority_goes_before_other_work(_: &Lab) {
    let _rules = Rules::load(&file(&[AUDIO]));
    let late_cycles = |class| {
        let (stage, (ask, asked), (answer, answered)) =
            (Stage::default(), mpsc::channel(), mpsc::channel());
        let help = move |_| asked.iter().for_each(|work| (burn(work), answer.send(()).unwrap()).1);
        stage.thread("helper", help).on("1");
        let _hogs = [(); 3].map(|()| stage.hog("hog").on("1"));
        // It drops the cycles that it has missed. The first shows that it waits for the helper.
        let cycles = move |start: Instant| {
            let is_late = |_: &i32| {
                let release = start + ms(20) * ((now() - start).0 / ms(20).0 + 1);
                sleep_until(release);
                ask.send(ms(10)).unwrap();
                answered.recv().unwrap();
                now() > release + ms(20)
            };
            (0..8).filter(is_late).filter(|&index| index > 0).count()
        };
        // The hogs are under way by then.
        let audio = stage.thread_after("audio", ms(100), cycles).on("1").in_class(class);
        assert!(within(ms(100), || is_tagged(audio.tid) && policy_of(audio.tid) != fifo(70)));
        stage.go();
        audio.join()
    };
    let [adopted, tagged] = [Class::Fifo(70), Class::Ordinary].map(late_cycles);
    assert!(adopted == 0 && tagged >= 5, "{adopted} and {tagged} cycles were late");
}

/// On one CPU, the first yields until the second is done, as a spin lock's slow path does.
fn a_yield_gives_way_and_ends_no_job(_: &Lab) {
    let (stage, _rules) = (Stage::default(), Rules::load(&file(&[AUDIO])));
    let is_done = Arc::new(AtomicBool::new(false));
    let done = is_done.clone();
    let spin = move |start| {
        (0..20).for_each(|_| std::thread::yield_now());
        let alone = now() - start;
        sleep_until(start + ms(20));
        while !is_done.load(SeqCst) {
            std::thread::yield_now();
        }
        [alone, now() - start - ms(20)]
    };
    let first = stage.thread("audio", spin);
    let second =
        stage.thread_after("audio", ms(21), move |_| (burn(ms(1)), done.store(true, SeqCst)));
    let (first, second) =
        (first.on("1").in_class(Class::Fifo(70)), second.on("1").in_class(Class::Fifo(70)));
    [first.tid, second.tid].into_iter().for_each(|tid| assert_becomes(tid, ADOPTED));
    stage.go();
    let [alone, together] = first.join();
    // With no way given, the first would spin until it had used its WCET.
    assert!(
        alone <= ms(1) + tolerance() * 2 && together < ms(3) + tolerance(),
        "{alone} and {together}"
    );
}

fn a_priority_picks_one_of_several_namesakes(_: &Lab) {
    let text = file(&[
        "name = 'jackd'; priority = '10-20'; wcet = '1ms'; deadline = '100ms'; adopt = true",
    ]);
    let rules = Rules::load(&text);
    let stage = Stage::default();
    let [plain, audio, watchdog] = [(); 3].map(|()| stage.thread("jackd", |_| ()).tid);
    sleep(ms(20));
    set_class(watchdog, Class::Fifo(30)).unwrap();
    set_class(audio, Class::Fifo(10)).unwrap();
    assert_becomes(audio, ADOPTED);
    rules.change(&text);
    assert_eq!([plain, audio, watchdog].map(is_tagged), [false, true, false]);
    assert_eq!([plain, audio, watchdog].map(policy_of), [ORDINARY, ADOPTED, fifo(30)]);

    set_class(audio, Class::Ordinary).unwrap();
    assert!(within(ms(1000), || !is_tagged(audio)));
    assert_eq!(policy_of(audio), ORDINARY);
}

fn check_config_foretells_what_the_scheduler_does(_: &Lab) {
    let stage = Stage::default();
    let start = |name| stage.thread(name, |_| ());
    let [willing, fifo] = ["willing", "fifo"].map(|name| start(name).in_class(Class::Fifo(9)).tid);
    let asked = start("heavy").tagged(tag(50, 100, 100)).tid;
    let heavy = [(); 2].map(|()| start("heavy").tid);
    let text = file(&[
        "name = 'willing'; wcet = '1ms'; deadline = '100ms'; adopt = true",
        "name = 'fifo'; wcet = '1ms'; deadline = '100ms'",
        "name = 'heavy'; wcet = '80ms'; deadline = '100ms'",
        "name = 'absent'; wcet = '1ms'; deadline = '100ms'",
    ]);
    std::fs::write("rules.toml", &text).unwrap();
    let foretold = llzl(&["check-config", "rules.toml"]).success();
    println!("{foretold}");
    for words in [
        "threads that match now: 5, would be refused: 2",
        &format!("{fifo} would be refused: thread {fifo} is SCHED_FIFO"),
        "adopt = true",
        &format!("{asked} would keep the tag"),
        "line 15 matches nothing",
    ] {
        assert!(foretold.contains(words), "{words}");
    }
    let _rules = Rules::load(&text);
    for tid in [willing, fifo, heavy[0], heavy[1]] {
        assert_eq!(
            foretold.contains(&format!("\n{tid} would be refused")),
            !is_tagged(tid),
            "{tid}"
        );
    }
    assert_eq!(llzl(&["check-config", Rules::FILE]).success(), foretold);
}

fn a_member_gets_back_just_what_it_had(_: &Lab) {
    let own = Process::spawn(Command::new("sleep").arg("60").uid(1000).gid(1000));
    let (ordinary, roots) =
        (Process::spawn(Command::new("sleep").arg("60").uid(1000)), Process::sleeper());
    [&own, &roots].into_iter().for_each(|process| as_rtkit_does(process.tid()));
    let ask = |words: &str, process: &Process| {
        let user = format!("setpriv --reuid 1000 --regid {RULED_GROUP} --clear-groups");
        sh(&format!("{user} scx_llzl {words} {}", process.tid()))
    };
    let adopt = "tag --adopt --wcet 1ms --deadline 100ms";
    assert!(ask(adopt, &roots).stderr.contains("another user"));
    assert!(ask("tag --adopt --wcet 60ms --deadline 100ms", &own).stderr.contains("cap"));
    assert_eq!([policy_of(roots.tid()), policy_of(own.tid())], [FROM_RTKIT; 2]);
    for (process, adopted, after) in
        [(&own, ADOPTED_FROM_RTKIT, FROM_RTKIT), (&ordinary, ORDINARY, ORDINARY)]
    {
        ask(adopt, process).success();
        assert_eq!(policy_of(process.tid()), adopted);
        ask("untag", process).success();
        assert_eq!(policy_of(process.tid()), after);
    }
}
