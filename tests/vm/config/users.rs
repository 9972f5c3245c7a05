//! Whose threads a rule tags.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use nix::sys::prctl::set_name;
use nix::unistd::{Uid, setuid};
use scx_llzl::runtime::thread::Thread;
use scx_llzl::tag::Tid;

use super::{assert_gets, file, rule, tag_of, write_rules};
use crate::harness::{Kernel, Lab, Test};
use crate::support::{
    Process, Rules, Stage, agent, become_user, llzl, ms, ruled, sh, sleep, tag, within,
};
use crate::test;

const USER: u32 = 1000;

pub fn tests() -> Vec<Test> {
    vec![
        ruled(test!(a_rule_tags_only_the_users_that_it_names)),
        ruled(test!(a_setuid_program_is_its_starter_s)),
        ruled(test!(a_tag_follows_a_change_of_user)),
        ruled(test!(a_cgroup_that_a_user_named_vouches_for_nobody)),
        ruled(test!(a_user_cannot_flood_the_log)),
        // The lab's 6.12 has no namespaces.
        test!(root_of_a_user_namespace_is_not_root).kernels(&[Kernel::Latest]),
    ]
}

/// A sleeping process of `user`, with any name.
fn start(name: &str, user: u32) -> Process {
    std::os::unix::fs::symlink("/usr/bin/sh", name).ok();
    let process = Process::spawn(Command::new(format!("./{name}")).uid(user).stdin(Stdio::piped()));
    await_name(process.tid(), name);
    process
}

#[track_caller]
fn await_name(tid: Tid, name: &str) {
    assert!(within(ms(2000), || Thread::open(tid).unwrap().name == name));
}

fn log() -> String {
    fs::read_to_string(format!("/proc/{}/fd/2", agent())).unwrap()
}

/// It has no tag, and both the log and `check-config` name it.
#[track_caller]
fn assert_passed_over(tid: Tid, name: &str) {
    let words = format!("{tid} ({name}) is passed over: it belongs to user {USER}");
    let is_logged = within(ms(1000), || log().contains(&words));
    assert_eq!(tag_of(tid), None);
    let checked = llzl(&["check-config", Rules::FILE]).success();
    assert!(is_logged && checked.contains(&words), "{checked}");
}

fn a_rule_tags_only_the_users_that_it_names(_: &Lab) {
    let early = start("servo", USER);
    let _rules = Rules::load(&file(&[
        rule("name = 'servo'", 60),
        rule("name = 'mixer'\nuser = 1001", 2),
        rule("name = 'game'\nuser = '*'", 3),
    ]));
    // They would leave no room for root's.
    let (late, stranger) = ([(); 2].map(|()| start("servo", USER)), start("mixer", USER));
    for (name, user, wcet) in [("servo", 0, 60), ("mixer", 1001, 2), ("game", USER, 3)] {
        assert_gets(start(name, user).tid(), Some(wcet));
    }
    assert_passed_over(early.tid(), "servo");
    assert_passed_over(late[0].tid(), "servo");
    assert_passed_over(stranger.tid(), "mixer");
}

fn a_setuid_program_is_its_starter_s(lab: &Lab) {
    if let Some(role) = &lab.role {
        if role == "like-sudo" {
            setuid(Uid::from_raw(0)).unwrap();
        }
        set_name(c"servo").unwrap();
        return sleep(ms(60_000));
    }
    let program = std::env::current_exe().unwrap();
    sh(&format!("cp {} elevated && chmod 4755 elevated", program.display())).success();
    let [plain, like_sudo, roots] =
        [("plain", USER), ("like-sudo", USER), ("like-sudo", 0)].map(|(role, user)| {
            Process::spawn(Command::new("./elevated").args(lab.in_role(role).get_args()).uid(user))
        });
    [&plain, &like_sudo, &roots].iter().for_each(|it| await_name(it.tid(), "servo"));
    let rules = Rules::load("version = 1");
    for user in ["user = 'root'", ""] {
        rules.change(&file(&[rule(&format!("name = 'servo'\n{user}"), 1)]));
        assert_gets(roots.tid(), Some(1));
        [&plain, &like_sudo].iter().for_each(|it| assert_passed_over(it.tid(), "servo"));
    }
    rules.change(&file(&[rule(&format!("name = 'servo'\nuser = {USER}"), 2)]));
    [&plain, &like_sudo].iter().for_each(|it| assert_gets(it.tid(), Some(2)));
}

fn a_tag_follows_a_change_of_user(_: &Lab) {
    let stage = Stage::default();
    let drops_root = |_| {
        become_user(USER);
        sleep(ms(60_000));
    };
    let [loses, gains] = ["loses", "gains"].map(|name| stage.thread(name, drops_root).tid);
    let for_user = format!("name = 'gains'\nuser = {USER}");
    let _rules = Rules::load(&file(&[rule("name = 'loses'", 1), rule(&for_user, 2)]));
    let tags = || [loses, gains].map(tag_of);
    assert_eq!(tags(), [Some(tag(1, 100, 100)), None]);
    stage.go();
    assert!(within(ms(1500), || tags() == [None, Some(tag(2, 100, 100))]), "{:?}", tags());
}

fn a_cgroup_that_a_user_named_vouches_for_nobody(_: &Lab) {
    let [service, imitation, meant] =
        ["system/arm.service", "delegated/arm.service", "delegated/leg.service"].map(|cgroup| {
            let (process, path) = (start("servo", USER), format!("/sys/fs/cgroup/users/{cgroup}"));
            fs::create_dir_all(&path).unwrap();
            fs::write(format!("{path}/cgroup.procs"), process.tid().to_string()).unwrap();
            process
        });
    sh(&format!("chown -R {USER} /sys/fs/cgroup/users/delegated")).success();
    let _rules = Rules::load(&file(&[
        rule("cgroup = 'arm.service'", 1),
        rule("cgroup = '/users/delegated/leg.service'", 2),
    ]));
    assert_gets(service.tid(), Some(1));
    assert_gets(meant.tid(), Some(2));
    assert_passed_over(imitation.tid(), "servo");
}

fn a_user_cannot_flood_the_log(_: &Lab) {
    let rules = [rule("name = 'stray*'", 1), rule("name = 'greedy'\nuser = '*'", 100)];
    let _rules = Rules::load(&file(&rules));
    let before = log().len();
    let start = |name: &str| {
        let work = || {
            become_user(USER);
            std::thread::Builder::new().name(name.into()).spawn(|| sleep(ms(60_000))).unwrap();
        };
        std::thread::scope(|scope| drop(scope.spawn(work)));
    };
    (0..120).for_each(|_| start("stray\n\x1b[2J"));
    (0..120).for_each(|_| start("greedy"));
    assert!(within(ms(2000), || log()[before..].matches("no more such lines").count() == 2));
    let logged = log().split_off(before);
    assert_eq!(["passed over", "not applied"].map(|words| logged.matches(words).count()), [100; 2]);
    assert!(!logged.contains('\x1b'));
}

fn root_of_a_user_namespace_is_not_root(_: &Lab) {
    let mut command = Command::new("unshare");
    let script = "[ $(id -u) = 0 ] && printf servo >/proc/self/comm && read -r _";
    command.args(["-r", "/usr/bin/sh", "-c", script]).uid(USER).gid(USER).stdin(Stdio::piped());
    let inside = Process::spawn(&mut command);
    await_name(inside.tid(), "servo");
    write_rules("rules.toml", &[rule("name = 'servo'", 1)]);
    let checked = llzl(&["check-config", "rules.toml"]).success();
    let words = format!("{} (servo) is passed over: it belongs to user {USER}", inside.tid());
    assert!(checked.contains("match now: 0") && checked.contains(&words), "{checked}");
}
