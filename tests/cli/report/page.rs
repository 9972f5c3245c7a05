//! The HTML page, driven in headless Chromium by drive_page.js.

use std::process::Command;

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
    assert_eq!(seen["names"], json!(["a", "b", "c", "d", HOSTILE]));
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
