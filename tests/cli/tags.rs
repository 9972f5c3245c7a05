//! What `tag`, `untag`, `exec` and `check-config` do before they need a scheduler.

use std::fs;
use std::path::Path;
use std::process::{Child, Command, Stdio};

/// The exit status, and all that was printed.
fn run(line: &str) -> (Option<i32>, String) {
    let output =
        Command::new(env!("CARGO_BIN_EXE_scx_llzl")).args(line.split(' ')).output().unwrap();
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

/// A process that ends when it is waited for.
fn start_named(folder: &Path, name: &str) -> Child {
    std::os::unix::fs::symlink("/bin/cat", folder.join(name)).unwrap();
    Command::new(folder.join(name)).stdin(Stdio::piped()).spawn().unwrap()
}

#[test]
fn bad_usage_is_status_2_and_runs_nothing() {
    for (line, cause) in [
        ("tag --wcet 6ms --deadline 5ms 1", "the WCET (6ms) is above the deadline (5ms)"),
        ("tag --wcet 1ms --deadline 5ms --period 4ms 1", "above the period"),
        ("tag --wcet 1 --deadline 5ms 1", "no unit"),
        ("tag --wcet 1ms --deadline 5ms", "<TID>"),
        ("untag 0", "invalid value '0'"),
        ("exec --wcet 6ms --deadline 5ms -- echo started", "above the deadline"),
        ("exec --wcet 1ms -- echo started", "--deadline"),
        ("exec --period 1ms -- echo started", "--wcet"),
        ("exec --", "<COMMAND>"),
        ("check-config /no/such/rules.toml", "/no/such/rules.toml"),
        ("check-config /dev/zero", "limit of 1 MiB"),
    ] {
        let (status, text) = run(line);
        assert!(status == Some(2) && text.contains(cause), "{line}: {text}");
        assert!(!text.lines().any(|line| line == "started"), "{line}");
    }
}

#[test]
fn check_config_shows_the_threads_that_match_however_the_file_was_saved() {
    let folder = tempfile::tempdir().unwrap();
    let (mut child, file) =
        (start_named(folder.path(), "gear-µ"), folder.path().join("rules.toml"));
    let text = "version = 1\r\n[[rule]]\r\nname = 'gear-µ'\r\nwcet = '250 µs'\r\ndeadline = '2ms'\r\nuser = '*'\r\n";
    let marked = format!("\u{feff}{text}");
    let utf16: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin: Vec<u8> = text.chars().map(|c| c as u8).collect();
    for bytes in [text.as_bytes(), marked.as_bytes(), &utf16, &latin] {
        fs::write(&file, bytes).unwrap();
        let (status, shown) = run(&format!("check-config {}", file.display()));
        let row = format!("{} gear-µ 250us 2ms 2ms - no no", child.id());
        let is_row = |line: &str| line.split_whitespace().eq(row.split(' '));
        assert!(status == Some(0) && shown.lines().any(is_row), "{shown}");
    }
    child.wait().unwrap();
}

#[test]
fn check_config_shows_what_a_rule_asks_for_beside_the_times() {
    let folder = tempfile::tempdir().unwrap();
    let (mut child, file) =
        (start_named(folder.path(), "wishful"), folder.path().join("rules.toml"));
    let rule =
        "version = 1\n[[rule]]\nname = 'wishful'\nuser = '*'\nwcet = '1ms'\ndeadline = '5ms'";
    for (key, cells) in [
        ("allowance = '2ms'", "2ms no no"),
        ("guarantee = true", "- yes no"),
        ("trusted = true", "- no yes"),
    ] {
        fs::write(&file, format!("{rule}\n{key}\n")).unwrap();
        let (status, shown) = run(&format!("check-config {}", file.display()));
        let row = format!("{} wishful 1ms 5ms 5ms {cells}", child.id());
        let is_row = |line: &str| line.split_whitespace().eq(row.split(' '));
        assert!(status == Some(0) && shown.lines().any(is_row), "{shown}");
    }
    child.wait().unwrap();
}

#[test]
fn check_config_names_each_rule_that_matches_nothing_or_would_be_refused() {
    let folder = tempfile::tempdir().unwrap();
    let (mut child, file) =
        (start_named(folder.path(), "greedy-cat"), folder.path().join("rules.toml"));
    let rule =
        |name| format!("[[rule]]\nname = '{name}'\nuser = '*'\nwcet = '5ms'\ndeadline = '5ms'\n");
    let rules =
        [rule("no-such-thread"), rule("greedy-c*") + "guarantee = true\n", rule("greedy-cat")];
    fs::write(&file, format!("version = 1\n{}", rules.concat())).unwrap();
    let (status, shown) = run(&format!("check-config {}", file.display()));
    for words in [
        "rules: 3, threads that match now: 1, would be refused: 1",
        "the rule at line 2 matches nothing\n",
        "the rule at line 7 matches:",
        &format!("{} would be refused: ", child.id()),
        "the rule at line 13 matches nothing of its own: the rule at line 7 comes first",
    ] {
        assert!(status == Some(0) && shown.contains(words), "{words}: {shown}");
    }
    child.wait().unwrap();
}

#[test]
fn the_shipped_config_has_no_rule_until_its_examples_are_uncommented() {
    let shipped = include_str!("../../dist/config.toml");
    let uncomment = |line: &'static str| {
        line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line)
    };
    let enabled = shipped.lines().map(uncomment).collect::<Vec<_>>().join("\n");
    for (text, count) in [(shipped, "rules: 0"), (&enabled, "rules: 4")] {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, text).unwrap();
        let (_, shown) = run(&format!("check-config {}", file.path().display()));
        assert!(shown.contains(count), "{shown}");
    }
}
