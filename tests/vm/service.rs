//! The Debian package and its unit, under a live systemd.

use std::fs;
use std::path::Path;

use scx_llzl::runtime::control;
use scx_llzl::sys::sched::{Class, set_class};
use scx_llzl::sys::sched_attr::SchedAttr;
use scx_llzl::time::Span;

use crate::harness::{Lab, Test};
use crate::support::{Process, is_loaded, is_tagged, listed, sh, sleep, tag, wishing, within};
use crate::test;

pub fn tests() -> Vec<Test> {
    let tests = [
        test!(installing_starts_nothing_and_removing_stops_it),
        test!(a_reload_applies_good_rules_and_refuses_bad_ones),
        test!(tags_outlive_a_crash_and_an_upgrade),
        test!(a_users_query_of_scx_loader_does_not_stop_it).file("tests/fixtures/scx-loader"),
    ];
    tests.map(|test| test.under_systemd().time_limit(Span::secs(120))).into()
}

const CONFIG: &str = "/etc/scx_llzl/config.toml";
const PATIENCE: Span = Span::secs(30);

/// The package, until this is dropped.
struct Package;

impl Package {
    fn install() -> Self {
        sh("dpkg --install /work/scx-llzl_*.deb").success();
        Self
    }

    fn start() -> Self {
        let package = Self::install();
        sh("systemctl enable --now scx_llzl").success();
        package
    }
}

impl Drop for Package {
    fn drop(&mut self) {
        if std::thread::panicking() {
            print!("{}", sh("journalctl --lines 40").stdout);
        }
        sh("dpkg --purge scx-llzl; systemctl reset-failed");
    }
}

fn property(unit: &str, name: &str) -> String {
    sh(&format!("systemctl show --value --property {name} {unit}")).success().trim().into()
}

/// The process that takes tags, which must be the unit's.
#[track_caller]
fn running_agent() -> u32 {
    let pid = control::status().unwrap().pid;
    assert_eq!(property("scx_llzl", "MainPID"), pid.to_string());
    pid
}

fn installing_starts_nothing_and_removing_stops_it(_: &Lab) {
    let _package = Package::install();
    assert_eq!(property("scx_llzl", "UnitFileState"), "disabled");
    assert_eq!(property("scx_llzl", "ActiveState"), "inactive");

    // With no wait: units that come after ours count on it.
    sh("systemctl enable --now scx_llzl").success();
    running_agent();

    sh("dpkg --remove scx-llzl").success();
    assert!(within(PATIENCE, || !is_loaded()));
    assert_eq!(property("scx_llzl", "LoadState"), "not-found");
    assert!(Path::new(CONFIG).exists());

    sh("dpkg --purge scx-llzl").success();
    assert_eq!(sh("find /etc /usr /var/lib -name '*scx?llzl*'").success(), "");
}

fn a_reload_applies_good_rules_and_refuses_bad_ones(_: &Lab) {
    let _package = Package::start();
    let (agent, sleeper) = (running_agent(), Process::sleeper());
    let rules = "version = 1\n[[rule]]\nname = 'sleep'\nwcet = '1ms'\ndeadline = '10ms'\n";
    fs::write(CONFIG, rules).unwrap();
    sh("systemctl reload scx_llzl").success();
    assert!(within(PATIENCE, || is_tagged(sleeper.tid())));

    fs::write(CONFIG, rules.replace("1ms", "soon")).unwrap();
    assert_ne!(sh("systemctl reload scx_llzl").code, Some(0));
    assert_eq!((running_agent(), listed(sleeper.tid()).tag), (agent, tag(1, 10, 10)));

    assert_ne!(sh("systemctl restart scx_llzl").code, Some(0));
    sleep(Span::secs(1));
    assert_eq!(property("scx_llzl", "ActiveState"), "failed");
    assert_eq!(property("scx_llzl", "NRestarts"), "0");
    let log = sh("journalctl --unit scx_llzl").success();
    assert!(log.contains(&format!("{CONFIG}, line 4")), "{log}");
}

fn tags_outlive_a_crash_and_an_upgrade(_: &Lab) {
    let _package = Package::start();
    let (first, sleeper) = (running_agent(), Process::sleeper());
    control::tag(&[sleeper.tid()], tag(2, 10, 20)).unwrap();

    let adopted = Process::sleeper();
    set_class(adopted.tid(), Class::Fifo(30)).unwrap();
    control::tag_with(&[adopted.tid()], tag(1, 10, 10), &wishing(|it| it.adopt = true)).unwrap();
    let is_fifo = || SchedAttr::of(adopted.tid()).unwrap().priority == 30;
    assert!(!is_fifo());

    // This kills the guardian too.
    fs::write("/sys/fs/cgroup/system.slice/scx_llzl.service/cgroup.kill", "1").unwrap();
    assert!(within(PATIENCE, is_fifo));
    assert!(within(PATIENCE, || control::status().is_ok_and(|status| status.pid != first)));
    let second = running_agent();
    assert_eq!(listed(sleeper.tid()).tag, tag(2, 10, 20));

    sh("echo 'SCX_LLZL_FLAGS=\"--policy edf\"' >/etc/default/scx_llzl &&
        dpkg-deb --raw-extract /work/scx-llzl_*.deb next &&
        sed -i 's/^Version: .*/&+next/' next/DEBIAN/control &&
        dpkg-deb -Znone --build next next.deb && dpkg --install next.deb")
    .success();
    assert_ne!(running_agent(), second);
    assert_eq!(control::status().unwrap().policy.name(), "edf");
    assert_eq!(listed(sleeper.tid()).tag, tag(2, 10, 20));
    assert_eq!(property("scx_llzl", "UnitFileState"), "enabled");
}

fn a_users_query_of_scx_loader_does_not_stop_it(_: &Lab) {
    sh("cp scx-loader/scx_loader.service /etc/systemd/system/ &&
        cp scx-loader/org.scx.Loader.service /usr/share/dbus-1/system-services/ &&
        cp scx-loader/org.scx.Loader.conf /usr/share/dbus-1/system.d/ &&
        systemctl daemon-reload && systemctl reload dbus")
    .success();
    let query = || {
        sh("setpriv --reuid nobody --regid nogroup --clear-groups dbus-send --system --print-reply \
            --dest=org.scx.Loader /org/scx/Loader org.freedesktop.DBus.Properties.GetAll string:")
        .success();
        assert!(within(PATIENCE, || property("scx_loader", "ActiveState") == "active"));
    };
    // It may hold another scheduler, so starting ours stops it.
    query();
    let _package = Package::start();
    assert_eq!(property("scx_loader", "ActiveState"), "inactive");

    let agent = running_agent();
    query();
    assert_eq!(property("scx_llzl", "ActiveState"), "active");
    assert_eq!(running_agent(), agent);
}
