use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::time::Span;

const TIMES: &str = "wcet = '1ms'\ndeadline = '5ms'\n";

fn load(bytes: impl AsRef<[u8]>) -> Result<Config> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Config::load(file.path())
}

fn this_thread(name: &str) -> Thread {
    let mut thread = Thread::open(nix::unistd::gettid().as_raw()).unwrap();
    thread.name = name.into();
    thread
}

/// Whoever runs the tests stands in for root.
fn as_root(mut config: Config) -> Config {
    let unnamed = config.rules.iter_mut().filter(|rule| rule.users == Users::Unnamed);
    unnamed.for_each(|rule| rule.users = Users::One(nix::unistd::getuid().as_raw()));
    config
}

fn matches(conditions: &str, name: &str) -> bool {
    let config = load(format!("version = 1\n[[rule]]\n{conditions}\n{TIMES}")).unwrap();
    as_root(config).judge(&this_thread(name), None).terms.is_some()
}

#[test]
fn version_1_is_read_and_its_first_matching_rule_wins() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/config/v1.toml");
    let config = as_root(Config::load(Path::new(path)).unwrap());
    let tag = |name| config.judge(&this_thread(name), None).terms.map(|(tag, _)| tag);
    let times = |wcet, deadline, period| {
        Tag::new(Span::micros(wcet), Span::millis(deadline), Some(Span::millis(period))).ok()
    };
    assert_eq!(config.count(), 4);
    assert_eq!(tag("mixer-main"), times(250, 2, 4));
    assert_eq!(tag("mixer-7"), times(1500, 10, 10));
    assert_eq!(tag("remixer-7"), None);
    assert_eq!(config.judge(&this_thread("mixer-7"), None).terms.unwrap().1, Wishes::default());
}

#[test]
fn a_rule_can_cap_the_allowance_demand_a_guarantee_and_vouch_for_its_threads() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/config/v1-wishes.toml");
    let config = as_root(Config::load(Path::new(path)).unwrap());
    let wishes = |name| config.judge(&this_thread(name), None).terms.unwrap().1;
    let capped = |millis| Wishes { allowance: Some(Span::millis(millis)), ..Wishes::default() };
    assert_eq!(wishes("servo"), Wishes { guarantee: true, ..capped(0) });
    assert_eq!(wishes("encoder"), Wishes { trusted: true, ..capped(12) });
}

#[test]
fn a_priority_tells_namesakes_apart_even_once_they_are_adopted() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/config/v1-adopt.toml");
    let config = as_root(Config::load(Path::new(path)).unwrap());
    let terms = |priority: Option<u32>| {
        let policy = crate::runtime::thread::HigherPolicy::Fifo;
        let former =
            priority.map(|priority| HigherClass { policy, priority, reset_on_fork: false });
        let terms = config.judge(&this_thread("mixer"), former).terms;
        terms.map(|(tag, wishes)| (tag.wcet, wishes.adopt))
    };
    assert_eq!(terms(Some(10)), Some((Span::millis(1), true)));
    assert_eq!([terms(Some(20)), terms(Some(30))], [Some((Span::millis(2), true)); 2]);
    assert_eq!((terms(Some(31)), terms(None)), (None, Some((Span::millis(3), false))));
}

#[test]
fn a_long_name_matches_what_the_kernel_keeps_of_it() {
    assert!(matches("name = 'trajectory-planner'", "trajectory-plan"));
    assert!(!matches("name = 'trajectory'", "trajectory-plan"));
}

#[test]
fn an_executable_is_matched_by_path_by_file_name_or_through_a_link() {
    let program = std::env::current_exe().unwrap();
    let file_name = program.file_name().unwrap().to_str().unwrap();
    let folder = tempfile::tempdir().unwrap();
    let link = folder.path().join("link");
    std::os::unix::fs::symlink(&program, &link).unwrap();
    for pattern in [program.to_str().unwrap(), file_name, link.to_str().unwrap(), "scx_llzl-*"] {
        assert!(matches(&format!("executable = '{pattern}'"), "any"), "{pattern}");
    }
    assert!(!matches(&format!("executable = '{}'", &file_name[1..]), "any"));
}

#[test]
fn every_condition_of_a_rule_must_hold() {
    let uid = nix::unistd::getuid().as_raw();
    assert!(matches(&format!("name = 'a'\nuser = {uid}"), "a"));
    assert!(!matches(&format!("name = 'a'\nuser = {}", uid + 1), "a"));
    assert!(matches("name = 'a'\nuser = '*'", "a"));
    assert!(!matches("name = 'a'\nexecutable = '/no/such/program'", "a"));
}

#[test]
fn a_mistake_is_named_with_its_line() {
    let rule = |body: &str| format!("version = 1\n\n[[rule]]\n{body}");
    let named = |body: &str| rule(&format!("name = 'a'\n{body}"));
    for (text, message) in [
        (String::new(), "version"),
        ("# new\nversion = 2\ncolour = 1".into(), "line 2: version 2 is newer"),
        ("version = 1\n[rule]\nname = 'a'".into(), "line 2: write [[rule]]"),
        (rule(TIMES), "line 3: this rule names no threads"),
        (rule("name = ''"), "line 4: this is empty"),
        (rule("name = ['a', 'b']"), "line 4: expected one value"),
        (rule("name = 'trajectory-planner-*'"), "line 4: 'trajectory-planner-*' can match no"),
        (rule("executable = './robot'"), "line 4: './robot' depends"),
        (named("user = 'no such user'"), "line 5: there is no user"),
        (named("wcet = '1ms'"), "line 3: this rule has no deadline"),
        (named("wcet = 1ms"), "line 5: "),
        (named("wcet =\u{a0}'1ms'"), "U+00A0"),
        (named("wcet = “1ms”"), "U+201C"),
        (named("wcet = 100"), "line 5: '100' has no unit"),
        (named("allowance = 5"), "line 5: '5' has no unit"),
        (named("guarantee = 'yes'"), "line 5: write true or false"),
        (named("trusted = 1"), "line 5: write true or false"),
        (named("adopt = 'yes'"), "line 5: write true or false"),
        (named("priority = 100"), "line 5: '100' is no priority"),
        (named("priority = -5"), "line 5: '-5' is no priority"),
        (named("priority = '20-10'"), "line 5: '20-10' is no priority"),
        (named("priority = 10"), "line 3: this rule matches only SCHED_FIFO"),
        (rule("priority = 10\nadopt = true"), "line 3: this rule names no threads"),
        (named("wect = '1ms'"), "line 5: unknown field `wect`"),
        (named("wcet = '9ms'\ndeadline = '5ms'"), "line 3: the WCET (9ms) is above the deadline"),
        (
            format!("version = 1\n{}", "[[rule]]\n".repeat(MAX_RULES + 1)),
            "line 1026: there are more",
        ),
    ] {
        let error = load(&text).unwrap_err();
        assert!(
            error.is::<BadInput>() && error.to_string().contains(message),
            "{error}: {message}"
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn a_damaged_file_is_read_or_refused_at_one_of_its_lines(
        edits in prop::collection::vec((any::<prop::sample::Index>(), "[\\[\\]'\"=*\n#é0-9a-z.]{0,3}"), 1..5)
    ) {
        let mut pieces: Vec<String> =
            include_str!("../../tests/fixtures/config/v1.toml").chars().map(String::from).collect();
        for (place, text) in edits {
            *place.get_mut(&mut pieces) = text;
        }
        let text = pieces.concat();
        match parse::rules(&text) {
            Ok(rules) => prop_assert!(rules.iter().all(|rule| rule.tag.check().is_ok())),
            Err(mistake) => prop_assert!(!mistake.cause.is_empty() && mistake.line(&text) <= text.lines().count() + 1),
        }
    }
}
