//! `--config`, and the command lines by which systemd runs the scheduler.

mod users;

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::process::{Child, Command};

use nix::sys::signal::Signal;
use scx_llzl::policy::Policy;
use scx_llzl::runtime::control;
use scx_llzl::tag::{Tag, Tid};

use crate::harness::{Kernel, Lab, Test};
use crate::support::{Ran, Scheduler, Stage, is_loaded, ms, sh, tag, within};
use crate::test;

const UNIT: &str = include_str!("../../../dist/scx_llzl.service");
const UNIT_CONFIG: &str = "/etc/scx_llzl/config.toml";

pub fn tests() -> Vec<Test> {
    let tests = vec![
        test!(rules_tag_threads_as_they_come_to_match)
            .kernels(&[Kernel::Latest])
            .both_engines()
            .and_long()
            .everywhere(),
        test!(sighup_takes_a_good_file_and_survives_a_bad_one),
        test!(a_bad_file_at_the_start_loads_nothing),
        test!(the_command_lines_of_our_unit_work),
        test!(the_command_line_of_scx_service_works).long(),
    ];
    [tests, users::tests()].concat()
}

/// A rule whose WCET tells it from the others.
fn rule(condition: &str, wcet: i64) -> String {
    format!("[[rule]]\n{condition}\nwcet = '{wcet}ms'\ndeadline = '100ms'\n")
}

fn file(rules: &[String]) -> String {
    format!("version = 1\n{}", rules.concat())
}

fn write_rules(path: &str, rules: &[String]) {
    fs::write(path, file(rules)).unwrap();
}

fn tag_of(tid: Tid) -> Option<Tag> {
    control::get(tid).unwrap().map(|thread| thread.tag)
}

#[track_caller]
fn assert_gets(tid: Tid, wcet: Option<i64>) {
    let expected = wcet.map(|wcet| tag(wcet, 100, 100));
    assert!(within(ms(1000), || tag_of(tid) == expected), "{:?}, not {expected:?}", tag_of(tid));
}

fn spawn(script: &str) -> Child {
    Command::new("sh").args(["-c", script]).spawn().unwrap()
}

fn background(script: &str) -> Tid {
    sh(&format!("({script}) >/dev/null 2>&1 & echo $!")).success().trim().parse().unwrap()
}

fn rules_tag_threads_as_they_come_to_match(lab: &Lab) {
    sh("mkdir -p /sys/fs/cgroup/robot.service/arm && cp /usr/bin/sh planner && mkfifo never")
        .success();
    let conditions = ["name = 'servo-*'", "executable = 'planner'", "cgroup = '/robot.service'"];
    write_rules(
        "rules.toml",
        &[rule(conditions[0], 1), rule(conditions[1], 2), rule(conditions[2], 3)],
    );
    let stage = Stage::default();
    let [early, bystander] =
        ["servo-early", "bystander"].map(|name| stage.thread(name, |_| ()).tid);
    let _scheduler = Scheduler::start(lab, &["--config", "rules.toml"]);
    assert_gets(early, Some(1));
    assert_gets(stage.thread("servo-late", |_| ()).tid, Some(1));
    assert_gets(background("exec ./planner -c 'read -r _ <never'"), Some(2));

    let mover = background("exec sleep 1000");
    fs::write("/sys/fs/cgroup/robot.service/arm/cgroup.procs", mover.to_string()).unwrap();
    assert_gets(mover, Some(3));
    let join = "echo 0 >/sys/fs/cgroup/robot.service/cgroup.procs";
    let born_inside =
        sh(&format!("{join}; (read -r _ <never) >/dev/null 2>&1 & echo $!")).success();
    assert_gets(born_inside.trim().parse().unwrap(), Some(3));
    assert_eq!(tag_of(bystander), None);
}

fn sighup_takes_a_good_file_and_survives_a_bad_one(lab: &Lab) {
    write_rules("rules.toml", &[rule("name = 'changed'", 1), rule("name = 'dropped'", 2)]);
    let stage = Stage::default();
    let start = |name| stage.thread(name, |_| ()).tid;
    let [changed, dropped, added, manual] = ["changed", "dropped", "added", "manual"].map(start);
    let scheduler = Scheduler::start(lab, &["--config", "rules.toml"]);
    assert_gets(dropped, Some(2));
    control::tag(&[manual], tag(9, 100, 100)).unwrap();

    write_rules("rules.toml", &[rule("name = 'changed'", 3), rule("name = 'added'", 4)]);
    scheduler.signal(Signal::SIGHUP);
    let expected = [(changed, Some(3)), (dropped, None), (added, Some(4)), (manual, Some(9))];
    expected.into_iter().for_each(|(tid, wcet)| assert_gets(tid, wcet));

    write_rules("rules.toml", &[rule("name = 'changed'", 5), rule("nmae = 'added'", 6)]);
    scheduler.signal(Signal::SIGHUP);
    assert!(within(ms(1000), || scheduler.log().contains("rules.toml, line 7")));
    expected.into_iter().for_each(|(tid, wcet)| assert_gets(tid, wcet));
    assert_gets(start("added"), Some(4));
}

fn a_bad_file_at_the_start_loads_nothing(_: &Lab) {
    write_rules("rules.toml", &[rule("name = 'greedy'", 101)]);
    let ran = sh("scx_llzl --config rules.toml");
    assert!(ran.code == Some(2) && ran.stderr.contains("rules.toml, line 2"), "{ran:?}");
    assert!(!is_loaded());
}

/// The unit's commands of one kind, as a script. The shell reads them as systemd does.
fn unit_commands(key: &str) -> String {
    let commands: Vec<_> = UNIT.lines().filter_map(|line| line.strip_prefix(key)).collect();
    assert!(!commands.is_empty(), "{key}");
    commands.join(" && ")
}

fn run_for_service(service: &Child, key: &str) -> Ran {
    sh(&format!("export MAINPID={}; {}", service.id(), unit_commands(key)))
}

fn assert_stops(mut service: Child) {
    sh(&format!("kill -TERM {}", service.id())).success();
    assert_eq!(service.wait().unwrap().code(), Some(0));
}

fn the_command_lines_of_our_unit_work(_: &Lab) {
    fs::create_dir_all("/etc/scx_llzl").unwrap();
    fs::write(UNIT_CONFIG, include_str!("../../../dist/config.toml")).unwrap();
    let defaults =
        include_str!("../../../dist/scx_llzl.default").replace("=\"\"", "=\"--policy edf\"");
    let (systemd, mut told) = (UnixDatagram::bind("notify").unwrap(), [0; 8]);
    let start = unit_commands("ExecStart=");
    let service = spawn(&format!("{defaults}\nNOTIFY_SOCKET=$PWD/notify exec {start}"));
    systemd.recv(&mut told).unwrap();
    assert!(told.starts_with(b"READY=1") && UNIT.contains("\nType=notify\n"));
    assert_eq!(control::status().unwrap().policy, Policy::Edf);

    let stage = Stage::default();
    let servo = stage.thread("servo", |_| ()).tid;
    write_rules(UNIT_CONFIG, &[rule("name = 'servo'", 1)]);
    run_for_service(&service, "ExecReload=").success();
    assert_gets(servo, Some(1));
    write_rules(UNIT_CONFIG, &[rule("name = servo", 1)]);
    assert_eq!(run_for_service(&service, "ExecReload=").code, Some(2));

    let chrt = |options: &str| sh(&format!("chrt {options} {servo}")).success();
    chrt("--fifo -p 7");
    sh(&format!("scx_llzl tag --adopt --wcet 1ms --deadline 100ms {servo}")).success();
    assert!(!chrt("-p").contains("SCHED_FIFO"));
    assert_stops(service);
    assert!(chrt("-p").contains("SCHED_FIFO"));
    sh(&unit_commands("ExecStopPost=")).success();
}

/// That unit gives a scheduler a name on the PATH, some flags and a shell, and prepares nothing.
fn the_command_line_of_scx_service_works(_: &Lab) {
    let defaults = "SCX_SCHEDULER=scx_llzl SCX_FLAGS='--policy edzl'";
    let service = spawn(&format!("{defaults}; cd /; exec $SCX_SCHEDULER $SCX_FLAGS </dev/null"));
    assert!(
        within(ms(20_000), || control::status().is_ok_and(|status| status.policy == Policy::Edzl))
    );
    assert_stops(service);
}
