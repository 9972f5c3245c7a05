//! The HTML page, driven in headless Chromium by drive_page.js.

use std::process::Command;

use scx_llzl::tag::Tag;
use scx_llzl::time::{Instant, Span};
use scx_llzl::trace::{Event, Reader, Record, Writer};
use serde_json::{Value, json};

use super::{HOSTILE, Traced};

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync \
    --disable-background-networking --disable-component-update --window-size=1200,900 --dump-dom";
const WATCH_ERRORS: &str = "<script>errors = []; onerror = (text) => errors.push(text);\
    onsecuritypolicyviolation = (event) => errors.push(event.blockedURI)</script><body>";

/// What the driver saw on the page that `report` writes with `flags`.
fn drive(traced: &Traced, flags: &str) -> Value {
    traced.success(&format!("report trace --html page.html {flags}"));
    let page =
        String::from_utf8(traced.read("page.html")).unwrap().replacen("<body>", WATCH_ERRORS, 1);
    traced.write("page.html", format!("{page}<script>{}</script>", include_str!("drive_page.js")));
    let mut chromium = Command::new("chromium");
    chromium
        .args(FLAGS.split_whitespace())
        .args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
    chromium.arg(format!("--user-data-dir={}", traced.0.path().join("profile").display()));
    let output = chromium.arg(traced.0.path().join("page.html")).output();
    let output = output.expect("chromium is on the PATH; tools/test installs it");
    let dom = String::from_utf8_lossy(&output.stdout);
    let seen = dom.split_once("<pre>").and_then(|(_, rest)| rest.split_once("</pre>"));
    let seen = seen.unwrap_or_else(|| panic!("{}", String::from_utf8_lossy(&output.stderr))).0;
    let seen: Value = serde_json::from_str(seen).unwrap();
    assert_eq!(seen["errors"], json!([]));
    seen
}

#[test]
fn the_page_draws_zooms_explains_and_keeps_names_as_text() {
    let seen = drive(&Traced::separating("edzl"), "--policy llzl");
    assert_eq!(seen["counts"], json!(["5", "1", "0", "5"]));
    assert_eq!(seen["names"], seen["rows"]);
    assert!(seen["names"].as_array().unwrap().contains(&json!(HOSTILE)), "{seen}");
    assert_eq!((&seen["title"], &seen["images"]), (&json!("scx_llzl report"), &json!(0)));
    assert_eq!(
        seen["inks"],
        json!({"task": true, "miss": true, "laxity": true, "histogram": true})
    );
    assert_eq!(seen["ranges"], json!(["0 to 220 ms", "55 ms to 165 ms", "110 ms to 220 ms"]));
    assert!(seen["tip"].as_str().unwrap().starts_with("a (thread 1)"), "{seen}");
    assert!(seen["miss"].as_str().unwrap().contains("overload"), "{seen}");
    assert!(seen["audit"].as_str().unwrap().contains("needless-preemption"), "{seen}");
}

#[test]
fn among_17_tasks_a_miss_is_named_explained_and_picked_out() {
    let row = |task: i64| {
        let period = 4 + task * task / 3;
        format!(
            "a-long-name-for-task-{task},{}us,{period}ms,{period}ms\n",
            period * if task == 16 { 600 } else { 205 }
        )
    };
    let table = format!("name,wcet,deadline,period\n{}", String::from_iter((0..17).map(row)));
    let traced = Traced::simulate(&table, "--cpus 4 --policy edf --duration 3s");
    let (report, seen) = (traced.json(""), drive(&traced, ""));
    let mut misses = report["misses"].as_array().unwrap().clone();
    misses.sort_by_key(|miss| miss["deadline_ns"].as_i64());
    let word = |index: usize, key: &str| misses[index][key].as_str().unwrap();

    assert_eq!(seen["sections"], json!(["Misses", "Timeline", "Tasks", "Audit"]));
    assert_eq!(seen["causes"], format!("{} overload", misses.len()));
    let tasks = report["tasks"].as_array().unwrap();
    let missed =
        |name: &Value| tasks.iter().find(|it| it["name"] == *name).unwrap()["missed"].as_u64();
    let rows: Vec<_> = seen["rows"].as_array().unwrap().iter().map(missed).collect();
    assert!(rows.len() == 17 && rows.iter().rev().is_sorted() && rows[0] > rows[16], "{rows:?}");
    assert_eq!((&seen["colours"], &seen["overflows"]), (&json!(17), &json!(false)));

    let stories = seen["stories"].as_array().unwrap();
    for (story, index) in [(1, 0), (2, 1), (3, 0)] {
        let story = stories[story].as_str().unwrap();
        let start = format!("Miss {} of {}: {},", index + 1, misses.len(), word(index, "task"));
        let end = format!("{}: {}.", word(index, "cause"), word(index, "explanation"));
        assert!(story.starts_with(&start) && story.ends_with(&end), "{story}");
    }
    assert!(stories[0].is_null() && stories[4].is_null(), "{stories:?}");
    assert_eq!(seen["picked"]["row"][0], word(0, "task"));
    let [parts, bars] = [&misses[0], &seen["picked"]].map(|it| it["parts"].as_array().unwrap());
    let time = |part: &Value| part["time_ns"].as_f64().unwrap();
    assert!(parts.len() == bars.len() && parts.len() > 2, "{bars:?}");
    for (part, bar) in parts.iter().zip(bars) {
        let share = time(part) / parts.iter().map(time).sum::<f64>();
        assert!((share - bar[1].as_f64().unwrap()).abs() < 0.01, "{part} {bar}");
        assert!(bar[0].as_str().unwrap().ends_with(part["task"].as_str().unwrap_or("")));
    }
    assert_eq!(seen["picked"]["undimmed"], json!([word(0, "task")]));
    assert!(seen["unpicked"].as_array().unwrap().len() > 8, "{seen}");

    let (whole, near) = (&seen["whole"], &seen["picked"]);
    assert!(whole["marks"]["release"] == 0 && whole["marks"]["preemption"] == 0, "{whole}");
    assert!(whole["marks"]["miss"] != 0 && near["marks"]["release"] != 0, "{seen}");
    assert_eq!(whole["omitted"], "Zoom in for deadlines, preemptions, releases and single jobs.");
}

#[test]
fn a_task_s_row_shows_when_it_waited_ran_and_was_blocked() {
    let traced = Traced::separating("llzl");
    let path = traced.0.path().join("trace");
    let header = Reader::open(&path).unwrap().header().clone();
    let (tid, cpu, ms) = (1, 0, Span::millis);
    let at = |count| Instant::ZERO + ms(count);
    let tag = Tag { wcet: ms(3), deadline: ms(20), period: ms(20) };
    let mut writer = Writer::create(&path, &header).unwrap();
    for (time, event) in [
        (0, Event::Tag { tid, name: "bus".into(), tag }),
        (0, Event::Release { tid, release: at(0), deadline: at(20), remaining: ms(3) }),
        (1, Event::Assign { tid, cpu, laxity: ms(16) }),
        (1, Event::Start { tid, cpu, remaining: ms(3) }),
        (2, Event::Stop { tid, cpu, remaining: ms(2) }),
        (2, Event::Complete { tid, used: ms(1) }),
        (4, Event::Resume { tid, remaining: ms(2) }),
        (5, Event::Assign { tid, cpu, laxity: ms(13) }),
        (5, Event::Start { tid, cpu, remaining: ms(2) }),
        (6, Event::Stop { tid, cpu, remaining: ms(1) }),
        (6, Event::Complete { tid, used: ms(2) }),
    ] {
        writer.write(&Record { time: at(time), event }).unwrap();
    }
    writer.finish().unwrap();

    let seen = drive(&traced, "");
    let state = |place: &Value| {
        let drawn = match [&place["own"], &place["grey"]].map(|count| count.as_u64().unwrap()) {
            [1..5, 0] => "waiting for a CPU",
            [9..20, 0] => "running",
            [0, 3..20] => "blocked",
            _ => panic!("{place}"),
        };
        assert_eq!(place["tip"], drawn);
        assert!(seen["legend"].as_array().unwrap().contains(&json!(drawn)), "{seen}");
        &drawn[..1]
    };
    assert_eq!(String::from_iter(seen["row"].as_array().unwrap().iter().map(state)), "wrbbwr");
    assert_eq!(seen["causes"], "None.");
}

/// The work of a frame is counted, not timed: it must go by the pixel and not by the job.
#[test]
fn a_frame_of_100_000_jobs_is_little_work() {
    let rows = (0..10).map(|task| format!("t{task},{}us,2ms,2ms\n", 500 + 60 * task));
    let table = format!("name,wcet,deadline,period\n{}", rows.collect::<String>());
    let seen = drive(&Traced::simulate(&table, "--cpus 4 --policy edf --duration 20s"), "");
    println!("{}", seen["milliseconds"]);
    assert_eq!(seen["counts"][0], "100,000");
    assert_eq!(seen["inks"]["laxity"], true);
    assert!((1_000..20_000).contains(&seen["mostStrokes"].as_u64().unwrap()), "{seen}");
    assert!(seen["elements"].as_u64().unwrap() < 2_000, "{seen}");
}

#[test]
fn a_page_with_no_job_in_it_still_opens() {
    let seen = drive(&Traced::separating("llzl"), "--from 1s");
    assert!(seen["warnings"].as_str().unwrap().contains("show 0 of the jobs"), "{seen}");
}
